"""Joint tests, against statsmodels, Hotelling's law and SciPy; and targets as text."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsvi as svi
from bench.hypotheses import layouts, our_p_values
from jaxsvi import models

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 4)) + RNG.normal(size=(200, 1))
Y = X @ [0.1, 0.15, -0.1, 1] + RNG.normal(size=200)
NAMES = list("abcd")


def mean_of(S):
    return svi.Problem(lambda x, y: x - y, S)


def test_equalities_far_from_constraints_get_the_f_test():
    theirs = sm.OLS(Y, sm.add_constant(X)).fit(cov_type="HC0")
    wald = theirs.f_test("x1 = x2, x3 = 0.1, const = 0", cov_p=theirs.cov_params() * 200 / 199)
    fit = models.least_squares(X, Y, "d >= -9", intercept=True, names=NAMES, covariance="sample")
    statistic, rank, p_value, denominator = fit.test("a == b, c == 0.1, intercept == 0")
    assert_allclose(statistic / 3, wald.fvalue, rtol=1e-9)
    assert (rank, denominator) == (3, 199)
    assert_allclose(p_value, stats.f.sf(wald.fvalue, 3, 199), rtol=1e-8)


def test_the_default_is_near_hotellings_test_of_a_mean():
    rows = RNG.normal(size=(30, 4)) + 0.4
    square = 30 * rows.mean(0) @ np.linalg.solve(np.cov(rows.T), rows.mean(0))
    outcome = svi.fit(mean_of(svi.Reals(4)), rows).test(svi.Box(0, 0, dim=4))
    assert_allclose(outcome.statistic, square, rtol=1e-9)
    hotelling = stats.f.sf(square * 26 / (4 * 29), 4, 26)
    assert hotelling <= outcome.p_value * (1 + 1e-9) < 2 * hotelling


@pytest.mark.parametrize("is_ordered", [False, True])
def test_an_order_has_the_statistic_and_rank_of_isotonic_regression(is_ordered):
    means, k = RNG.normal(size=(40, 6)) + np.linspace(0, 1, 6), 6
    order, equal = models.ordering(k), svi.Polyhedron(A_eq=np.diff(np.eye(k), axis=0), b_eq=0)
    problem = mean_of(order if is_ordered else svi.Reals(k))
    fits = svi.fit_batch(problem, np.stack([means, means], 1), covariance=2 * np.eye(k))
    outcome = fits.test(equal if is_ordered else order)
    for own, statistic, rank in zip(means, *outcome[:2], strict=True):
        best = optimize.isotonic_regression(own)
        blocks = len(best.blocks) - 1
        assert_allclose(
            statistic, np.sum((best.x - (own.mean() if is_ordered else own)) ** 2), atol=1e-9
        )
        assert rank == (blocks - 1 if is_ordered else k - blocks)
    assert np.array_equal(outcome.p_value == 1, outcome.degrees_of_freedom == 0)


def test_zeros_on_their_bounds_find_the_nearest_of_all_cells():
    """The other three variables are near their kinks. J is neither symmetric nor the noise."""
    rng, statistics, nearest = np.random.default_rng(1), [], []
    problem = svi.AffineProblem(svi.Orthant(5))
    for _ in range(60):
        root, skew, L = rng.normal(size=(3, 5, 5)) * np.exp(rng.normal(size=(3, 1, 5)))
        J, s = (
            root @ root.T / 5 + 0.01 * np.eye(5) + (skew - skew.T) / 3,
            L @ rng.normal(size=5) - 1,
        )
        fit = svi.fit(problem, (np.stack([J, J]), np.stack([s, s])), covariance=2 * L @ L.T)
        outcome = fit.test("x[0] == x[1] == 0")
        distances = []
        for free in itertools.product([False, True], repeat=3):
            # A free x and another's multiplier are both at least zero.
            moves = np.where([False, False, *free], J, -np.eye(5))
            distances.append(
                optimize.nnls(np.linalg.solve(L, moves), -np.linalg.solve(L, s))[1] ** 2
            )
        # A further peak is taken only if its rank makes it less significant.
        assert np.isclose(distances, outcome.statistic, atol=1e-5).any()
        ours = stats.chi2.sf(outcome.statistic, max(outcome.degrees_of_freedom, 1))
        assert ours >= 0.99 * stats.chi2.sf(min(distances), 1)
        statistics.append(float(outcome.statistic))
        nearest.append(min(distances))
    assert np.mean(np.isclose(statistics, nearest, atol=1e-5)) > 0.7 and max(nearest) > 2


def test_one_constraint_gets_its_targets_p_value():
    fit = models.least_squares(X, Y, svi.Orthant(4), names=NAMES)
    for text, null in (("a - b", 0.3), ("c", 0.05), ("d", 0.8)):
        p_value = fit.p_value(null, of=text)
        assert 0 < p_value < 1
        assert_allclose(fit.test(f"{text} == {null}").p_value, p_value, rtol=1e-9)
    assert_allclose(fit.test("d <= 0.8").p_value, p_value, rtol=1e-9)
    assert fit.test("d >= 0.8")[:3] == (0, 0, 1) == fit.test("c == 0, a <= 5")[:3]


def test_batches_traces_and_failures():
    def fit(y):
        return models.least_squares(X, y, svi.Orthant(4), intercept=True, names=NAMES)

    responses = np.stack([Y, Y[::-1] + X[:, 0], Y * np.nan])
    together = jax.jit(jax.vmap(fit))(responses).test("a == b == c == 0")
    for k in range(2):
        assert_allclose([a[k] for a in together], fit(responses[k]).test("a == b == c == 0"), 1e-8)
    assert np.isnan(together.p_value[2])
    assert jax.jit(lambda y: fit(y).test("a + b <= -1").p_value)(Y) == 0


def test_units_do_not_matter():
    plain = models.least_squares(X, Y, svi.Orthant(4), names=NAMES).test("a == b == 0, d <= 0.9")
    scaled = models.least_squares(X * [1e6, 1, 1e-5, 1], 1e-7 * Y, svi.Orthant(4), names=NAMES)
    assert_allclose(scaled.test("a == b == 0, d <= 0.9e-7"), plain, rtol=1e-6)


def test_a_formulas_levels_and_shapes():
    table = pd.DataFrame({"dose": np.repeat([1, 2, 3], 8), "y": RNG.normal(size=24)})
    table["y"] -= table["dose"]
    free = models.least_squares("y ~ C(dose)", table)
    by_levels = models.least_squares("y ~ 0 + C(dose)", table).test(models.ordering(3))
    assert by_levels.p_value < 0.05
    assert_allclose(free.test("increasing(dose)"), by_levels, rtol=1e-8)
    assert_allclose(free.test("dose[1] <= dose[2] <= dose[3]"), by_levels, rtol=1e-8)
    means = table.groupby("dose")["y"].mean()
    assert_allclose(free.estimate("dose[3] - dose[2]"), means[3] - means[2])


@pytest.mark.filterwarnings("ignore::jaxsvi.NonlinearityWarning")
def test_levels_with_no_event_do_not_pass_for_certain():
    """Fisher's exact test gives 0.6, and Wald's statistic alone under 1e-4."""
    levels = np.repeat(np.eye(3), [150, 5, 5], axis=0)
    y = (np.arange(160) < 20).astype(float)
    assert models.least_squares(levels, y).test("x[0] == x[1] == x[2]").p_value > 0.2
    assert (
        models.logistic(levels, y, svi.Box(-8, 8, dim=3)).test("x[0] == x[1] == x[2]").p_value > 0.2
    )
    y[150:155] = 1
    assert models.least_squares(levels, y).test("x[0] == x[1] == x[2]").p_value < 0.05


def test_too_few_clusters_reject_nothing():
    fit = models.least_squares(X, Y, covariance=svi.Clustered(np.arange(200) % 3))
    with pytest.warns(svi.FailureWarning, match="more constraints than so few"):
        assert fit.test(svi.Box(0, 0, dim=4)).p_value == 1


def test_mistakes_name_their_cause():
    fit = models.least_squares(X, Y, svi.Orthant(4), names=NAMES)
    for call, message in (
        (lambda: fit.test("a + b <= -1"), "No x meets `hypothesis`"),
        (lambda: fit.test("a <= b - 1, b <= a"), "No x meets `hypothesis`"),
        (lambda: fit.test("a >= 1, a <= 0"), "'a' at least 1 and at most 0"),
        (lambda: fit.test("a == e"), "`hypothesis` has .* 'e' is not a variable"),
        (lambda: fit.test(svi.Orthant(3)), "dimension 3, but there are 4"),
        (lambda: fit.test(svi.Reals(4)), "limits no variable"),
        (lambda: fit.estimate("a * b"), "target 'a . b'. It is not linear. Pass a function"),
        (lambda: fit.estimate("a <= b"), "one sum"),
        (lambda: fit.estimate("vaule"), '"value"'),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_targets_as_text_equal_their_functions():
    fit = models.least_squares(X, Y, svi.Orthant(4), names=["a", "b", "x", "d"])
    expected = fit.confidence_interval(of=lambda x: jax.numpy.stack([x[0] - x[1], 2 * x[2] + 1]))
    assert_allclose(fit.confidence_interval(of=["a - b", "2 * x + 1"]), expected, atol=1e-12)
    assert fit.estimate("a - b").shape == fit.estimate("`x`").shape == ()
    assert fit.estimate("x").shape == (4,)
    assert_allclose(fit.p_value({"d": 1}, of=["a", "d"])[1], fit.p_value(1.0, of="d"))


@pytest.mark.slow
@pytest.mark.parametrize("is_ordered", [False, True])
@pytest.mark.parametrize("layout", layouts(8)[2:], ids=lambda layout: layout.name)
def test_the_size_at_the_vertex_of_an_order(layout, is_ordered):
    p_values = our_p_values(layout, is_ordered)(layout.noise(np.random.default_rng(5)))
    assert 0.02 < np.mean(p_values < 0.05) < 0.05 + 3 * (0.05 * 0.95 / len(p_values)) ** 0.5


@pytest.mark.parametrize(("unit", "dtype"), [(1e12, np.float64), (1e5, np.float32)])
def test_a_chain_of_equalities_between_unlike_units(unit, dtype):
    design = jax.numpy.asarray(X * [unit, 1, 1, 1], dtype)
    fit = models.least_squares(design, jax.numpy.asarray(Y, dtype), names=NAMES)
    expected = models.least_squares(X, Y, names=NAMES).test("a == 0, b == 0")
    for text in ("a == b == 0", "b == a == 0"):
        assert_allclose(fit.test(text), expected, rtol=1e-3)


def test_a_vertex_that_an_estimated_constraint_may_hold():
    returns = np.random.default_rng(2).normal([0.3, 0.6, 1.2], [1, 1.3, 2], size=(400, 3))
    problem = svi.Problem.from_loss(
        lambda x, r: (r @ x) ** 2, svi.Simplex(3), constraints=lambda x, r: 0.8 - r @ x
    )
    fit, last = svi.fit(problem, returns), returns[:, 2]
    texts = "x[2] == 1", "x[0] == x[1] == 0", "x[0] <= 0, x[1] <= 0"
    first, *others = (fit.test(text).statistic for text in texts)
    assert_allclose(others, first, rtol=1e-8)
    # For that vertex to be the solution, the last asset must only just meet the target.
    assert first >= (last.mean() - 0.8) ** 2 / last.var() * 400
    assert fit.test("x[1] == 0").statistic <= first * (1 + 1e-8)


def test_a_variable_named_as_a_target_is_not_taken_for_it():
    fit = models.least_squares(X, Y, names=["value", "z", "c", "d"])
    with pytest.raises(ValueError, match="both a variable and a target"):
        fit.confidence_interval(of="value")
    with pytest.warns(UserWarning, match="not the variable of that name"):
        assert_allclose(fit.fit.estimate("z"), fit.fit.z)
    assert fit.estimate("z") == fit.x[1]
