"""A user's own convex loss with kinks, against HiGHS and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsvi as svi
from bench import two_stage
from jaxsvi import Status, models
from tests.helpers import assert_covers, central_difference, close, quietly, regression_data, slow

X, Y = regression_data(n=101)


def residual(x, row):
    return row[1] - row[0] @ x


# Each loss as JAX and as CVXPY write it, of x and the residuals.
LOSSES = {
    "pinball by where": (
        lambda x, r: jnp.where(r > 0, 0.7 * r, -0.3 * r),
        lambda x, r: cp.maximum(0.7 * r, -0.3 * r),
    ),
    "a dead zone, and an L1 penalty": (
        lambda x, r: jax.nn.relu(jnp.abs(r) - 0.5) + 0.1 * jnp.abs(x).sum(),
        lambda x, r: cp.pos(cp.abs(r) - 0.5) + 0.1 * cp.norm1(x),
    ),
    "the greatest of three": (
        lambda x, r: jnp.max(jnp.stack([r, -2 * r, 3 * r - 1])),
        lambda x, r: cp.maximum(r, -2 * r, 3 * r - 1),
    ),
    "a ridge": (
        lambda x, r: jnp.abs(r) + 0.05 * x @ x,
        lambda x, r: cp.abs(r) + 0.05 * cp.sum_squares(x),
    ),
    "the lasso": (
        lambda x, r: r**2 + 0.6 * jnp.abs(x).sum(),
        lambda x, r: cp.square(r) + 0.6 * cp.norm1(x),
    ),
    "an exponential": (
        lambda x, r: jnp.maximum(jnp.exp(r / 2) - 1, -r),
        lambda x, r: cp.maximum(cp.exp(r / 2) - 1, -r),
    ),
}


def problem_of(name, S=None, **options):
    def loss(x, row):
        return LOSSES[name][0](x, residual(x, row))

    return svi.Problem.from_loss(loss, S or svi.Reals(3), **options)


def by_cvxpy(name, limits=lambda x: []):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.mean(LOSSES[name][1](x, Y - X @ x))), limits(x))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, problem.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", [k if k.startswith("pinball") else slow(k) for k in LOSSES])
def test_estimates_are_exact(name):
    fit = svi.fit(problem_of(name), (X, Y))
    close((fit.x, fit.value), by_cvxpy(name), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 21])
def test_a_median_is_the_lowest_of_its_solutions(n):
    problem = svi.Problem.from_loss(lambda x, y: jnp.abs(y - x[0]), svi.Reals(1))
    data = np.random.default_rng(0).normal(100, 20, n)
    close(svi.fit(problem, data).x, np.quantile(data, 0.5, method="lower"))


def test_a_loss_gives_what_the_ready_model_does():
    fit, ready = (
        svi.fit(problem_of("pinball by where"), (X, Y)),
        models.quantile_regression(X, Y, 0.7),
    )
    close(fit.x, ready.x)
    own, theirs = (np.diff(each.confidence_interval(), axis=0) for each in (fit, ready))
    assert np.all(np.abs(own / theirs - 1) < 0.25)


@pytest.mark.slow
def test_under_rows_and_an_estimated_constraint():
    S = svi.Polyhedron(A_eq=[[1, 1, 1]], b_eq=[1], lower=[-np.inf, 0, -np.inf])
    problem = problem_of(
        "pinball by where", S, constraints={"size": lambda x, row: row[0][0] ** 2 * x[0] - 0.7}
    )
    fit = svi.fit(problem, (X, Y))
    expected = by_cvxpy(
        "pinball by where",
        lambda x: [cp.sum(x) == 1, x[1] >= 0, np.mean(X[:, 0] ** 2) * x[0] <= 0.7],
    )
    close((fit.x, fit.value), expected, 1e-7)
    assert fit.constraints.active[0]
    # That constraint alone sets the first variable, so the noise of its mean sets the interval.
    (low, high), squares = fit.confidence_interval(), X[:, 0] ** 2
    error = fit.x[0] * squares.std() / squares.mean() / 101**0.5
    assert 0.9 < (fit.x[0] - low[0]) / (1.96 * error) < 1.3
    assert high[0] > fit.x[0]


def farmers_loss(x, yields):
    wheat, corn, beets = x * yields
    grain = jnp.maximum(238 * (200 - wheat), 170 * (200 - wheat))
    grain += jnp.maximum(210 * (240 - corn), 150 * (240 - corn))
    return two_stage.FARMER.costs @ x + grain - 36 * beets + 26 * jnp.maximum(beets - 6000, 0)


@pytest.mark.slow
def test_the_farmer_with_three_hinges():
    farmer = two_stage.FARMER
    problem, samples = (
        svi.Problem.from_loss(farmers_loss, farmer.S),
        farmer.sample(np.random.default_rng(0), (400, 100)),
    )
    fits = svi.fit_batch(problem, samples)
    assert fits.ok.all()
    for k in range(5):
        close((fits.x[k], fits.value[k]), farmer.by_highs(samples[k])[:2], 1e-7)
    ends = fits.confidence_interval(0.9)
    assert ends.low.min() > 60
    assert_covers(ends, [135.8, 85.07, 279.1], 0.9)


@pytest.mark.slow
def test_a_batch_may_hold_smooth_fits_and_kinked_ones():
    def fit(penalty):
        def loss(x, row):
            return optax.huber_loss(residual(x, row)) + penalty * jnp.abs(residual(x, row))

        found = svi.fit(svi.Problem.from_loss(loss, svi.Reals(3)), (X, Y))
        return found.x, *found.confidence_interval()

    together = jax.vmap(fit)(np.array([0, 2.0]))
    for k, penalty in enumerate((0.0, 2.0)):
        close(tuple(part[k] for part in together), fit(penalty), 1e-6)
    fitted_exactly = np.count_nonzero(np.abs(Y[None] - together[0] @ X.T) < 1e-9, axis=1)
    assert fitted_exactly[0] == 0 < fitted_exactly[1]


@pytest.mark.slow
def test_coverage_where_all_rows_share_a_kink():
    """Which side each row is counted on is arbitrary. The truth is the slopes less 0.3, or zero."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 100, 3))
    y = X @ [1, 0.45, 0.25] + rng.normal(size=(400, 100))
    ends = svi.fit_batch(problem_of("the lasso"), (X, y)).confidence_interval(0.9)
    assert_covers(ends, [0.7, 0.15, 0], 0.9)


@pytest.mark.slow
def test_what_has_no_one_minimum_has_a_status():
    def status(loss):
        return quietly(svi.fit, svi.Problem.from_loss(loss, svi.Reals(2)), Y).status

    assert (
        status(lambda x, y: jnp.abs(y - x[0]) + jnp.maximum(x[1], 2 * x[1])) == Status.NO_SOLUTION
    )
    assert status(lambda x, y: jnp.abs(y - x[0] - x[1])) == Status.SINGULAR
    assert status(lambda x, y: jnp.minimum(jnp.abs(y - x[0]), 0.5) + jnp.abs(x[1])) == Status.JUMP


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pinball by where", "a ridge"])
def test_derivatives(name):
    @jax.jit
    def answers(rows):
        fit = svi.fit(problem_of(name), rows)
        return jnp.append(fit.x, fit.value)

    way = regression_data(1, 101)
    close(
        jax.jvp(answers, [(X, Y)], [way])[1], central_difference(answers, (X, Y), way, 1e-6), 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "dtype"), [(1e-6, np.float64), (1e9, np.float64), (1, np.float32)]
)
def test_units_and_precision(unit, dtype):
    problem = problem_of("pinball by where")
    plain, fit = (
        svi.fit(problem, (X, Y)),
        svi.fit(problem, (X.astype(dtype), (unit * Y).astype(dtype))),
    )
    assert fit.x.dtype == dtype
    close(fit.x / unit, plain.x, np.finfo(dtype).eps ** 0.5)


@pytest.mark.slow
def test_a_solve_inside_a_loss():
    def loss(x, demand):
        bought = svi.solve(
            lambda y: jnp.array([3.0]), svi.Box(jnp.maximum(demand - x, 0), np.inf)
        ).x
        return x[0] + 3 * bought[0]

    close(svi.fit(svi.Problem.from_loss(loss, svi.Orthant(1)), np.arange(1.0, 51)).x, [34])
