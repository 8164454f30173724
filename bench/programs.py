"""Coverage for stochastic programs: of x, the optimal value and the gap; p-values; sample sizes."""

import functools

import jax
import numpy as np
from scipy import stats

from bench import program_settings as settings
from bench.harness import LEVELS, pair, row

REPLICATES, BATCH = 2000, 500
SEARCHED = 16  # Random settings of each kind, with a batch of replicates for each.


@functools.cache
def batched(fit):
    return jax.jit(lambda rows, shared: jax.lax.map(lambda one: fit(*one, *shared), rows))


def simulate(program, seed, ask, replicates=REPLICATES):
    """What `ask` makes of each batch of results, joined along the last axis."""
    rng, fit = np.random.default_rng(seed), batched(program.fit)
    parts = [
        ask(fit(program.sampler(rng, (BATCH, program.n)), program.parameters))
        for _ in range(replicates // BATCH)
    ]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)


def covers(ends, truth):
    """A failed fit misses. The margin is for the error of the solver that found the truth."""
    low, high = np.asarray(ends)
    return ((low - 1e-7 <= truth) & (truth <= high + 1e-7)).reshape(BATCH, -1).T


def measure(program, seed, levels=LEVELS, replicates=REPLICATES):
    """Each target's worst coverage at each level; the failures; and the share that is flagged."""
    truths = {"x": program.x0, "value": program.value, **(program.further or {})}

    def ask(results):
        hits = {
            of: np.array([covers(results.confidence_interval(p, of=of), truth) for p in levels])
            for of, truth in truths.items()
        }
        # The loss of a CVaR takes the value at risk too.
        fits = getattr(results, "fit", results)
        x = np.asarray(fits.x if "value_at_risk" in fits.names else results.x)
        gaps = program.true_loss(x) - program.value
        hits["gap"] = np.array([[gaps <= results.optimality_gap(p) + 1e-9] for p in levels])
        return hits, ~results.ok, results.nonlinearity > 0

    hits, failed, flagged = simulate(program, seed, ask, replicates)
    return {of: a.mean(axis=2).min(axis=1) for of, a in hits.items()}, failed.sum(), flagged.mean()


def table(*groups):
    columns = ("x", "value", "gap", "return", "risk")
    row("program", "n", *columns, "failed", "flagged")
    for group in groups:
        for seed, program in enumerate(group()):
            coverage, failed, flagged = measure(program, seed)
            cells = (pair(coverage.get(column, ())) for column in columns)
            row(program.name, program.n, *cells, failed, f"{flagged:.1%}")


def constraints():
    table(settings.markowitz, settings.nonlinear, settings.utility, settings.regressions)


def hinges():
    table(settings.newsvendors, settings.quantile_regressions, settings.cvar)


def p_values():
    """The true nulls on a bound: three coefficients, and the multiplier of a target."""
    row("program", "rejected at 10% / 5% / 1%")
    nulls = [
        (list(settings.regressions())[1], "x", 1),
        (list(settings.markowitz())[1], "multipliers", 0),
    ]
    for seed, (program, of, first) in enumerate(nulls):
        p = simulate(program, seed, lambda results, of=of: results.p_value(of=of).T)[first:]
        row(program.name, pair([np.mean(~(p > size), axis=1).max() for size in (0.1, 0.05, 0.01)]))


def second_half_widths(program, of, shrink, seed, pilots=100):
    """Each pilot's first target gets a second sample of its own size, over the half-width asked."""
    rng, fit = np.random.default_rng(seed), batched(program.fit)
    results = fit(program.sampler(rng, (BATCH, program.n)), program.parameters)

    def half_widths(results):
        low, high = results.confidence_interval(of=of)
        return np.reshape(high - low, (len(low), -1))[:, 0] / 2

    wanted = np.median(half_widths(results)) / shrink
    sizes = np.reshape(results.sample_size(wanted, of=of), (BATCH, -1))[:pilots, 0]
    # Weights of zero drop the rows that are not wanted, so that one compilation serves.
    most = 4 * shrink**2 * program.n
    weights = np.arange(most) < sizes[:, None]
    second = jax.lax.map(
        lambda one: program.fit(*one[0], *program.parameters, weights=one[1]),
        (program.sampler(rng, (pilots, most)), weights),
    )
    return np.median(sizes), np.sum(sizes > most), half_widths(second) / wanted


def sample_sizes(shrink=3):
    row("program", "of", "median n", "cut short", "half-width over that asked: quartiles")
    for seed, (program, of) in enumerate(
        [
            (list(settings.regressions())[1], "x"),
            (list(settings.markowitz())[2], "x"),
            (next(settings.newsvendors()), "x"),
            (next(settings.newsvendors()), "value"),
        ]
    ):
        size, cut, ratios = second_half_widths(program, of, shrink, seed)
        row(program.name, of, f"{size:.0f}", cut, pair(np.quantile(ratios, [0.25, 0.5, 0.75]), 2))


def random_law(rng):
    laws = {
        "normal": stats.norm(4),
        "uniform": stats.uniform(),
        "t(3)": stats.t(3, 8),
        "exponential": stats.expon(),
        "gamma(3)": stats.gamma(3),
        "lognormal": stats.lognorm(1),
    }
    name = str(rng.choice(list(laws)))
    return name, laws[name]


def random_newsvendor(rng):
    names, laws = zip(*(random_law(rng) for _ in range(3)), strict=True)
    levels, share = rng.choice([0.1, 0.5, 0.8, 0.95], 3), rng.choice([0.5, 0.9, 1, 1.5])
    name = f"{', '.join(names)}; quantiles {pair(levels, 2)}; budget {share}"
    return settings.newsvendor(name, laws, levels, 1 - levels, rng.uniform(1, 2, 3), share, 200)


def random_quantile(rng):
    (name, law), quantile, growth = (
        random_law(rng),
        rng.choice([0.05, 0.25, 0.5, 0.9, 0.95]),
        rng.choice([0, 1, 4]),
    )
    title = f"{name} noise, quantile {quantile}, growth {growth}"
    return settings.quantile_regression(title, law, quantile, 200, growth)


def random_squares(rng):
    (name, law), correlation = random_law(rng), rng.choice([-0.3, 0, 0.5, 0.95])
    errors = rng.choice([-2, -1, 0, 1, 2, 8], 4)
    title = f"{name} noise, correlation {correlation}, β = {errors.tolist()} / √n"
    return settings.least_squares(title, errors / 200**0.5, correlation, law, 200)


def worst_programs():
    """The setting on which each 90% interval covered least, judged on new draws."""
    row("kind", "of", "worst setting", "median setting", "its own draws", "new draws")
    for kind in (random_newsvendor, random_quantile, random_squares):
        programs = [kind(np.random.default_rng([2026, k])) for k in range(SEARCHED)]
        found = [measure(program, k, (0.9,), BATCH)[0] for k, program in enumerate(programs)]
        for of in ("x", "value", "gap"):
            own = np.array([coverage[of][0] for coverage in found])
            worst = programs[np.argmin(own)]
            again = measure(worst, SEARCHED, (0.9,))[0][of]
            cells = (pair([np.median(own)]), pair([own.min()]), pair(again))
            row(kind.__name__.removeprefix("random_"), of, worst.name, *cells)


SECTIONS = [constraints, hinges, p_values, sample_sizes, worst_programs]
