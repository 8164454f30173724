"""A loss is minimised, and only a local minimum is ok."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsvi as svi
from jaxsvi import Status
from tests.helpers import close, quietly, slow

T, Y = np.arange(5.0), np.array([10, 7, 5.4, 4.9, 4.3])
NOISE = np.random.default_rng(0).normal(size=30)
PLAIN = {"covariance": "sample"}


def decay(x, scenario):
    (k, a, c), (t, y) = x, scenario
    return (c + a * jnp.exp(-k * t) - y) ** 2


DECAY = svi.Problem.from_loss(decay, svi.Orthant(3))


# Five points leave the intervals wide, and on the edge of what counts as linear.
@pytest.mark.filterwarnings("ignore::jaxsvi.NonlinearityWarning")
@pytest.mark.parametrize("start", [(2, 6, 4), (0, 0, 0), (85, 6, 4), (10, 0.1, 20), (1e-3, 100, 0)])
def test_a_decay_curve_is_found_from_any_start(start):
    def curve(t, k, a, c):
        return c + a * np.exp(-k * t)

    expected = optimize.curve_fit(curve, T, Y, (1, 6, 4), xtol=1e-14, ftol=1e-14)[0]
    fit = svi.fit(DECAY, (T, Y), start=start, **PLAIN)
    close(fit.x, expected, 1e-7)
    close(fit.x, [0.700, 5.984, 4.015], 5e-4)


@pytest.mark.parametrize(("y", "start"), [(Y, 800), (np.array([10, 4, 5, 5, 5.0]), 2)])
def test_a_plateau_is_never_ok(y, start):
    with pytest.warns(svi.FailureWarning, match="plateau"):
        assert svi.fit(DECAY, (T, y), start=(start, 6, 4), **PLAIN).status == Status.PLATEAU


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "newton", "extragradient"])
def test_a_plateau_of_a_written_out_gradient_is_never_ok(solver):
    problem = svi.Problem(jax.grad(decay), DECAY.S)
    fit = quietly(svi.fit, problem, (T, Y), start=(85, 6, 4), solver=solver, **PLAIN)
    assert fit.status == Status.PLATEAU


def wells(x, noise):
    return jnp.sum((x**2 - 2 - noise) ** 2)


def test_a_maximum_at_the_start_is_left():
    """The second start is on bounds that hold with no force."""
    for lower, start in ((-np.inf, None), (0, np.zeros(4))):
        problem = svi.Problem.from_loss(wells, svi.Box(lower, np.inf, dim=4))
        fit = svi.fit(problem, NOISE, start=np.zeros(4) if start is None else start, **PLAIN)
        close(np.abs(fit.x), np.sqrt(2 + NOISE.mean()))


@pytest.mark.slow
def test_another_solver_may_stop_at_a_maximum_but_says_so():
    fit = quietly(svi.fit, svi.Problem.from_loss(wells, svi.Reals(4)), NOISE, solver="newton")
    assert fit.status == Status.NOT_A_MINIMUM


def test_a_quadratic_saddle():
    def fitted(loss, lower, upper):
        problem = svi.Problem.from_loss(jax.tree_util.Partial(loss), svi.Box(lower, upper, dim=2))
        return svi.fit(problem, NOISE, **PLAIN)

    def quadratic(*rows):
        return lambda x, noise: x @ np.array(rows, float) @ x + 0 * noise * x[0]

    saddle = quadratic([-1, 0], [0, 1])
    close(np.abs(fitted(saddle, -2, 2).x), [2, 0])
    assert quietly(fitted, saddle, -np.inf, np.inf).status == Status.NOT_A_MINIMUM
    # It is indefinite, but rises in every direction of the orthant.
    close(fitted(quadratic([1, 2], [2, 1]), 0, np.inf).x, 0)


@pytest.mark.parametrize("S", [slow(svi.Simplex(3, 2)), slow(svi.Box(-1, 2, dim=3))])
def test_random_losses_fall_to_local_minima(S):
    def loss(x, s):
        return jnp.sum(jnp.sin(s[0] @ x + s[1])) + 0.05 * x @ x

    rng = np.random.default_rng(1)
    data = rng.normal(size=(200, 4, 2, 3)) * 2, rng.uniform(0, 6, (200, 4, 2))
    starts = S.project(rng.normal(size=(200, 3)))
    problem = svi.Problem.from_loss(loss, S)
    fits = jax.vmap(lambda d, start: svi.fit(problem, d, start=start, **PLAIN))(data, starts)
    mean_loss = jax.vmap(lambda x, d: jax.vmap(loss, (None, 0))(x, d).mean())
    reached = mean_loss(fits.x, data)
    assert fits.ok.all()
    assert np.all(reached <= mean_loss(starts, data) + 1e-12)
    for _ in range(50):
        nearby = S.project(fits.x + 1e-4 * rng.normal(size=(200, 3)))
        assert np.all(reached <= mean_loss(nearby, data) + 1e-12)


ODD_LOSSES = {
    "held weight": (lambda x, d: jax.lax.stop_gradient(jnp.exp(x[0])) * (x[0] - d) ** 2, np.mean),
    "NaN term": (lambda x, d: jnp.exp(x[0]) - x[0] * d + jnp.log(-d), lambda d: np.log(d.mean())),
    "huge term": (lambda x, d: jnp.exp(x[0]) - x[0] * d + 1e18, lambda d: np.log(d.mean())),
}


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "solution"), ODD_LOSSES.values(), ids=ODD_LOSSES)
def test_a_loss_whose_value_says_nothing_is_followed_by_its_gradient(loss, solution):
    data = 5 + NOISE
    close(svi.fit(svi.Problem.from_loss(loss, svi.Reals(1)), data, **PLAIN).x, solution(data))


@pytest.mark.parametrize(
    ("signs", "S", "is_convex"),
    [
        ([-1, 1], svi.Box(0, [2, 2]), False),
        ([1e6, -1e-6], svi.Box(0, [2, 2]), False),
        ([-3, 1], svi.Simplex(2), False),
        ([-1, 3], svi.Simplex(2), True),
        ([-1, 1], svi.Box(0, [0, 2]), True),
    ],
)
def test_a_loss_that_curves_down_on_its_set_has_no_bound_on_its_gap(signs, S, is_convex):
    """In the first, x[0] = 0 is a local solution whose loss is 0.8 above that of x[0] = 2."""
    problem = svi.Problem.from_loss(lambda x, s: np.array(signs, float) @ (x - s) ** 2, S)
    fit = svi.fit(problem, np.column_stack([np.linspace(0.7, 0.9, 9), np.sin(np.arange(9)) ** 2]))
    assert fit.ok
    assert np.isfinite(fit.optimality_gap()) == is_convex


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "n"), [(1, 200), (3, 100)])
def test_the_optimal_value_of_a_skewed_squared_loss_keeps_its_level(shape, n):
    """The least mean square of gamma noise is its variance, which is its shape."""
    problem = svi.Problem.from_loss(lambda x, y: (x[0] - y) ** 2, svi.Reals(1))
    fits = svi.fit_batch(problem, np.random.default_rng(0).gamma(shape, size=(3000, n)))
    low, high = np.asarray(fits.confidence_interval(0.9, of="value"))
    assert 0.88 <= np.mean((low <= shape) & (shape <= high)) <= 0.94
