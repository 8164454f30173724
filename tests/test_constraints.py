"""Constraints that are estimated, nonlinear or both."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsvi as svi
from bench.program_settings import MEANS, RISKS, on_simplex, slsqp
from tests.helpers import (
    central_difference,
    close,
    daqp_solution,
    location,
    quietly,
    regression_data,
    slow,
    squares,
)

RETURNS = np.random.default_rng(0).multivariate_normal(MEANS, RISKS, 200)
PLAIN = {"covariance": "sample"}


def half_square(x, r):
    return (r @ x) ** 2 / 2


def markowitz(target, kind="constraints"):
    target = jnp.asarray(target, float)  # As an array, it takes no new compilation.
    limit = {kind: lambda x, r: target - r @ x}
    return svi.Problem.from_loss(half_square, svi.Simplex(4), **limit)


def squared_error(x, scenario):
    row, response = scenario
    return (row @ x - response) ** 2 / 2


def within_ball(radius):
    radius = jnp.asarray(radius)  # Weakly typed, so that it suits either precision.
    return svi.Problem.from_loss(
        squared_error, svi.Orthant(3), constraints=lambda x, _: x @ x - radius**2
    )


def test_linear_constraints_agree_with_daqp():
    second, mean = RETURNS.T @ RETURNS / 200, RETURNS.mean(axis=0)
    for target in (0.0, 0.8, 1.1):
        fit = svi.fit(markowitz(target), RETURNS, **PLAIN)
        expected = daqp_solution(second, np.zeros(4), [-mean], [-target], [np.ones(4)], [1], 0)
        close(fit.x, expected)
        slack, multiplier, active, _ = fit.constraints
        close(slack, [mean @ expected - target])
        assert active.tolist() == [target > 0]
        forces = second @ expected - multiplier[0] * mean
        assert np.ptp(forces[expected > 1e-9]) < 1e-9
    with pytest.warns(svi.FailureWarning, match="INFEASIBLE.*out of reach"):
        assert not svi.fit(markowitz(5.0), RETURNS, **PLAIN).ok


def test_a_norm_constraint_agrees_with_slsqp():
    for seed, radius in enumerate((0.01, 0.5, 0.9, 100.0)):
        X, y = regression_data(seed, beta=(1.0, -0.5, 0.6))
        fit = svi.fit(within_ball(radius), (X, y), **PLAIN)
        expected = slsqp(
            lambda x, X=X, y=y: np.mean((X @ x - y) ** 2) / 2,
            np.full(3, 1e-3),
            lambda x, radius=radius: x @ x / radius**2 - 1,
            bounds=[(0, None)] * 3,
        )
        close(fit.x, expected, 1e-6)
        close(fit.value, np.mean((X @ expected - y) ** 2) / 2, 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsvi.NonlinearityWarning")
def test_estimated_nonlinear_constraints_and_equalities_agree_with_slsqp():
    problem = svi.Problem.from_loss(
        lambda x, r: -r @ x,
        svi.Simplex(4),
        constraints=lambda x, r: (r @ x) ** 2 - 1.6,
        equalities=lambda x, r: jnp.exp(x[0]) * r[3] - 1.5,
    )
    expected = on_simplex(
        lambda x: -RETURNS.mean(axis=0) @ x,
        4,
        lambda x: np.mean((RETURNS @ x) ** 2) - 1.6,
        ("eq", lambda x: np.exp(x[0]) * RETURNS[:, 3].mean() - 1.5),
    )
    fit = svi.fit(problem, RETURNS)
    close(fit.x, expected, 1e-6)
    assert "equalities[0]" in repr(fit.summary())
    assert quietly(svi.fit, problem, 10 * RETURNS).status == svi.Status.INFEASIBLE


@pytest.mark.parametrize("method", ["wald", slow("robust"), slow("uniform")])
def test_a_constraint_without_noise_is_a_row_of_the_set(method):
    row = np.array([1.0, 1, 1])
    as_row = svi.Problem(squares, svi.Polyhedron([row], [1], lower=0))
    estimated = svi.Problem(squares, svi.Orthant(3), constraints=lambda x, _: row @ x - 1)
    for seed in range(12):
        data = regression_data(seed, beta=(0.8, 0.1, 0.1))
        first, second = svi.fit(as_row, data), svi.fit(estimated, data)
        close(second.constraints.multiplier, first.multipliers.inequality)
        close(
            *(tuple(fit.confidence_interval(0.9, method=method)) for fit in (second, first)), 1e-8
        )


def test_errors_are_those_of_the_problem_enlarged_by_hand():
    def F(v, r):
        return jnp.append(r * (r @ v[:4]) - v[4] * r, r @ v[:4] - 0.8)

    by_hand = svi.fit(svi.Problem(F, svi.Product(svi.Simplex(4), svi.Orthant(1))), RETURNS, **PLAIN)
    fit = svi.fit(markowitz(0.8), RETURNS, **PLAIN)
    close((fit.z, fit.standard_error), (by_hand.z, by_hand.standard_error))


@pytest.mark.slow
def test_a_multiplier_that_is_a_mean_has_students_interval():
    """x is held at the mean of the second column, with the force of the two means' difference."""
    rows = np.random.default_rng(1).normal([5, 2], 1, (50, 2))
    for kind, sign in (("constraints", 1), ("equalities", 1), ("equalities", -1)):
        limit = {kind: lambda x, y, sign=sign: sign * (x[0] - y[1])}
        fit = svi.fit(svi.Problem(lambda x, y: x - y[0], svi.Reals(1), **limit), rows, **PLAIN)
        for of, values in {"x": rows[:, 1], "multipliers": sign * (rows @ [1, -1])}.items():
            expected = stats.ttest_1samp(values, 0).confidence_interval()
            close(fit.confidence_interval(of=of), expected)
        close(
            fit.p_value(sign * 3.0, of="multipliers"), stats.ttest_1samp(values, sign * 3)[1], 1e-5
        )


@pytest.mark.slow
def test_an_infeasible_replicate_leaves_the_others_alone():
    batch = np.stack([RETURNS, RETURNS - 5, RETURNS[::-1]])
    fits = quietly(svi.fit_batch, markowitz(0.8), batch)
    assert fits.status.tolist() == [0, svi.Status.INFEASIBLE, 0]
    low, high = pickle.loads(pickle.dumps(fits)).confidence_interval()
    assert np.isnan([low[1], high[1]]).all()
    assert np.isnan([fits.value[1], fits.optimality_gap()[1], *fits.p_value()[1]]).all()
    close((low[2], high[2]), tuple(svi.fit(markowitz(0.8), RETURNS).confidence_interval()), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "samples"), [(markowitz, RETURNS), (within_ball, regression_data())]
)
def test_gradients_in_a_limit(problem, samples):
    def outputs(limit):
        fit = svi.fit(problem(limit), samples)
        return jnp.concatenate([fit.x, fit.constraints.multiplier, fit.value[None]])

    outputs = jax.jit(outputs)
    close(jax.jacrev(outputs)(0.8), central_difference(outputs, 0.8, 1.0), 1e-6)


@pytest.mark.slow
def test_players_share_an_estimated_limit():
    rng = np.random.default_rng(2)
    prices, limits = rng.normal(10, 1, 80), rng.normal(3, 0.5, 80)
    costs = [lambda x, s, i=i: x[i] * (x.sum() + i - s[0]) for i in range(2)]
    game = svi.Problem.from_game(
        costs, [1, 1], svi.Orthant(2), constraints=lambda x, s: x.sum() - s[1]
    )
    expected = daqp_solution(
        1 + np.eye(2), np.arange(2) - prices.mean(), [[1, 1]], [limits.mean()], lower=0
    )
    close(svi.fit(game, (prices, limits)).x, expected)


@pytest.mark.slow
@pytest.mark.parametrize("units", [(1e6, 1e-6), (1e-6, 1e6)])
def test_the_units_of_a_constraint_do_not_matter(units):
    def fit(of_loss, of_limit):
        problem = svi.Problem.from_loss(
            lambda x, r: -of_loss * r @ x,
            svi.Simplex(4),
            constraints=lambda x, r: of_limit * ((r @ x) ** 2 - 1.6),
        )
        return svi.fit(problem, RETURNS)

    plain, scaled = (fit(*jnp.array(pair)) for pair in ((1.0, 1.0), units))
    close(tuple(scaled.confidence_interval()), tuple(plain.confidence_interval()), 1e-7)
    # The sample's constraint rules out a large last weight, which is no reason to allow any.
    assert plain.confidence_interval().high[3] < 0.6


@pytest.mark.slow
def test_single_precision():
    X, y = regression_data(beta=(1.0, -0.5, 0.6))
    single = svi.fit(within_ball(0.5), (X.astype(np.float32), y.astype(np.float32)))
    assert single.x.dtype == np.float32
    double = svi.fit(within_ball(0.5), (X, y))
    close(tuple(single.confidence_interval()), tuple(double.confidence_interval()), 1e-3)


@pytest.mark.slow
def test_a_study_keeps_the_level():
    def sampler(key, n):
        return jnp.array([[2.0, 1.0]]) + jax.random.normal(key, (n, 2))

    problem = svi.Problem(lambda x, y: x - y[0], svi.Reals(1), constraints=lambda x, y: x - y[1])
    study = svi.coverage_study(
        jax.random.key(0), problem, sampler, n=100, replicates=2000, truth=[1, 1], robust=True
    )
    for method in ("robust_x", "robust_z", "score"):
        assert np.abs(study.coverage[method][0] - 0.9).max() < 0.025


@pytest.mark.slow
def test_a_curved_equality_ends_at_a_minimum():
    """On a circle the farthest point is stationary too."""
    rows = np.random.default_rng(3).normal([3, 4], 1, (40, 2))
    problem = svi.Problem.from_loss(
        lambda x, y: jnp.sum((x - y) ** 2), svi.Reals(2), equalities=lambda x, _: x @ x - 1
    )
    nearest = rows.mean(axis=0) / np.linalg.norm(rows.mean(axis=0))
    for start in (-nearest, np.zeros(2), nearest):
        close(svi.fit(problem, rows, start=start).x, nearest)


def test_mistakes_name_their_cause():
    def fit(**limits):
        return svi.fit(svi.Problem(location, svi.Orthant(4), **limits), RETURNS, **PLAIN)

    with pytest.raises(ValueError, match="return a - b"):
        fit(constraints=lambda x, r: r @ x >= 1)
    with pytest.raises(ValueError, match="`equalities` must return a real number or a vector"):
        fit(equalities=jnp.outer)
    with pytest.raises(TypeError, match="`constraints` must be a function"):
        fit(constraints=[1.0])
    with pytest.raises(ValueError, match="`constraints` and `equalities` of a `Problem`"):
        fit().confidence_interval(of="multipliers")
