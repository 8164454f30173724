"""Coverage for stochastic programs: of x, the optimal value and the gap; p-values; sample sizes."""

import functools

import jax
import numpy as np

from bench import harness
from bench import program_settings as settings
from bench.harness import LEVELS, pair, row

BATCH = 250


@functools.cache
def batched(fit, ask, *static):
    """`ask` of a fit to each replicate, in one compilation for each shape."""

    def each(samples, parameters, *more):
        def one(rows):
            return ask(fit(*rows, *parameters), *static, *more)

        return jax.lax.map(one, samples, batch_size=10)

    return jax.jit(each)


def simulate(program, seed, ask, *more, static=(), replicates=None):
    rng, run = np.random.default_rng(seed), batched(program.fit, ask, *static)
    parts = [
        run(program.sampler(rng, (BATCH, program.n)), program.parameters, *more)
        for _ in range((replicates or harness.REPLICATES) // BATCH)
    ]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def answers(result, targets):
    found = {of: [result.confidence_interval(level, of=of) for level in LEVELS] for of in targets}
    found["gap"] = [result.optimality_gap(level) for level in LEVELS]
    # The loss of a CVaR takes the value at risk too.
    is_cvar = "value_at_risk" in getattr(result, "fit", result).names
    return found, result.fit.x if is_cvar else result.x, result.ok, result.nonlinearity


def worst_coverage(ends, truth):
    """A failed fit misses. The margin is for the error of the solver that found the truth."""
    hits = [(low - 1e-7 <= truth) & (truth <= high + 1e-7) for low, high in ends]
    return np.mean(hits, axis=1).reshape(len(ends), -1).min(axis=1)


def measure(program, seed, replicates=None):
    truths = {"x": program.x0, "value": program.value, **(program.further or {})}
    found, x, ok, flags = simulate(
        program, seed, answers, static=(tuple(truths),), replicates=replicates
    )
    coverage = {of: worst_coverage(found[of], truth) for of, truth in truths.items()}
    coverage["gap"] = np.mean(program.true_loss(x) - program.value <= np.array(found["gap"]), 1)
    return coverage, int(np.sum(~ok)), np.mean(flags > 0)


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
