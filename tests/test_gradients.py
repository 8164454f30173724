import dataclasses
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from bench import gaussian
from tests.helpers import (
    central_difference,
    close,
    in_new_process,
    location,
    regression_data,
    slow,
    squares,
)

X, y = regression_data()
SETS = {
    "box": (lambda p: svi.Box(p[0], p[1]), np.array([[0, -0.1, -1], [0.6, 1, 1]])),
    "simplex": (lambda p: svi.Simplex(3, p), np.array(1.5)),
    "polyhedron": (
        lambda p: svi.Polyhedron(p[:2, :3], p[:2, 3], A_eq=p[2:, :3], b_eq=p[2:, 3]),
        np.array([[1, -1, 0, 0.8], [0, 1, 1, 5], [1, 1, 2, 0.4]]),
    ),
}


def like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda a: rng.normal(size=np.shape(a)), tree)


def inner(a, b):
    return sum(np.vdot(*pair) for pair in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


def check_gradient(function, point):
    """Against finite differences, for one kind of parameter at a time."""
    gradient = jax.grad(function)(point)
    for name in point:
        direction = jax.tree.map(np.zeros_like, point) | {name: like(point[name], 0)}
        expected = central_difference(function, point, direction)
        assert abs(expected) > 1e-4
        close(inner(gradient, direction), expected, 1e-6)


@pytest.mark.parametrize("name", [name if name == "polyhedron" else slow(name) for name in SETS])
def test_every_kind_of_parameter(name):
    build, numbers = SETS[name]

    def outputs(p):
        # The box takes the nonlinear path, and the others the affine one.
        penalty = jnp.sinh if name == "box" else jnp.positive
        fit = svi.fit(
            svi.Problem(lambda x, s: squares(x, s) + p["ridge"] * penalty(x), build(p["set"])),
            p["data"],
        )
        return jnp.concatenate([fit.x, fit.z, fit.standard_error]) @ np.cos(np.arange(9))

    check_gradient(outputs, {"ridge": np.array(0.3), "set": numbers, "data": (X, y)})


@pytest.mark.slow
def test_regions_and_intervals():
    def outputs(p):
        fit = svi.fit(svi.Problem(squares, svi.Box(p["lower"], np.inf)), p["data"])
        region = fit.ellipsoid()
        parts = [*fit.confidence_interval(), *region.bounding_box(), region.semi_axes]
        return jnp.concatenate(parts) @ np.cos(np.arange(15)) + region.statistic(np.zeros(3))

    check_gradient(outputs, {"lower": np.array([0, -0.4, 0.0]), "data": (X, y)})


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("simplex", "uniform"), ("polyhedron", "robust")])
def test_intervals_near_kinks_of_rows(name, method):
    build, numbers = SETS[name]

    def outputs(p):
        fit = svi.fit(svi.Problem(squares, build(p["set"])), p["data"])
        of = "z" if name == "simplex" else lambda x: jnp.array([x[0] + x[1], x[0], x[2] ** 3])
        return jnp.concatenate(fit.confidence_interval(of=of, method=method)) @ np.cos(np.arange(6))

    check_gradient(outputs, {"set": numbers, "data": (X, 0.5 * y)})


@pytest.mark.parametrize(
    ("kind", "method"),
    [slow("degenerate", "uniform"), slow("degenerate", "robust"), ("box", "robust")],
)
def test_each_kind_of_end_has_its_derivative(kind, method):
    """Ends lie on faces of every rank, at vertices, and where a constraint or a ridge lets go."""
    rng = np.random.default_rng(0)
    setting = gaussian.build(kind, gaussian.random_numbers(rng, 3) | {"switches": [1, 0]})
    fits = gaussian.observe(*setting[:3], setting.draws(rng.normal(size=(200, 3))), freedom=30)

    @jax.jit
    def ends(moments):
        J, root = moments
        covariance = jnp.broadcast_to(root @ root.T, fits.covariance.shape)
        moved = dataclasses.replace(fits, jacobian=J, covariance=covariance)
        return jnp.stack(moved.confidence_interval(method=method)), moved.p_value(1.5, of="z")

    point = (fits.jacobian, 2**0.5 * setting.L)
    direction = like(point, 1)
    expected = central_difference(ends, point, direction, 1e-6)
    found = jax.jvp(ends, (point,), (direction,))[1]
    close(found[0], expected[0], 1e-6)
    close(found[1], expected[1], 1e-4)  # Its series for the critical values is good to 5e-5.


@pytest.mark.slow
@pytest.mark.parametrize("q", [50, 140])
def test_intervals_of_a_large_problem_to_second_order(q):
    data = regression_data(n=4 * q, beta=np.where(np.arange(q) < 6, 0.02, 1))

    def high(scale):
        fit = svi.fit(
            svi.Problem(squares, svi.Orthant(q)), (data[0], data[1] + scale * data[0][:, 0] ** 2)
        )
        return fit.confidence_interval().high[:8].sum()

    slope = jax.jit(jax.grad(high))
    close(slope(0.1), central_difference(high, 0.1, 1.0), 1e-6)
    close(jax.grad(slope)(0.1), central_difference(slope, 0.1, 1.0), 1e-5)


@pytest.mark.parametrize("columns", [[0, 1, 2], [0, 1, 1]], ids=["identity", "singular"])
def test_repeated_eigenvalues(columns):
    white = np.linalg.qr(X - X.mean(0))[0] * len(X) ** 0.5

    def outputs(p):
        region = svi.fit(
            svi.Problem(location, svi.Reals(3)), p["data"][:, columns] * p["scale"][None]
        ).ellipsoid()
        return region.statistic(np.array([0.1, 0.2, 0.3])) + region.bounding_box().high.sum()

    check_gradient(outputs, {"data": white, "scale": np.ones(3)})


def cube_root(t):
    return svi.solve(lambda x: x**3 - t, svi.Orthant(1), solver="newton").x[0]


def test_forward_reverse_and_second_order_around_vmap():
    t = np.array([0.5, 8.0, -1.0])
    first = np.where(t > 0, np.abs(t) ** (-2 / 3) / 3, 0)
    second = -2 / 3 * first / t
    close(jax.vmap(jax.jacfwd(cube_root))(t), first)
    close(jax.jit(jax.hessian(lambda t: jax.vmap(cube_root)(t).sum()))(t), np.diag(second))
    close(jax.vmap(jax.grad(jax.grad(cube_root)))(t), second)


def test_failures_spoil_gradients_unless_masked():
    data = np.stack([X, X + 1, X + 2])
    broken = data.copy()
    broken[1, 5, 0] = np.nan

    def terms(scale, data):
        fits = svi.fit_batch(svi.Problem(lambda x, y: x - scale * y, svi.Reals(3)), data)
        high = fits.confidence_interval(method="wald").high
        return jnp.sum(fits.x**2 + fits.standard_error + high, axis=1), fits.ok

    @jax.jit
    def gradients(data, mask):
        return jax.grad(lambda *a: jnp.where(mask, terms(*a)[0], 0).sum(), (0, 1))(2.0, data)

    mask = np.array([True, False, True])
    close(gradients(broken, mask), gradients(data, mask))
    scale, scenarios = gradients(broken, mask | True)
    assert np.isnan(scale)
    assert np.isnan(scenarios).any(axis=(1, 2)).tolist() == [False, True, False]
    assert gradients(data, mask)[0] > 1


def test_a_solve_without_a_solution_has_no_derivative():
    def x(slope):
        return svi.solve(lambda x: slope * x - 1, svi.Orthant(1)).x[0]

    slopes = np.array([2.0, -1.0])
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(jax.vmap(derivative(x)))(slopes), [-0.25, np.nan])


def test_directional_derivative_at_kinks():
    J = np.array([[2.0, 1, 0], [-1, 2, 1], [0, 0.5, 1]])

    def build(p):
        S = svi.Polyhedron(p["row"][None], p["limit"], lower=p["lower"])
        return lambda x: J @ x + p["c"], S

    # At x = (1, 0, 0) the row and one bound have zero multipliers, and the other bound does not.
    point = {
        "row": np.array([1.0, 1, 0]),
        "limit": np.ones(1),
        "lower": np.zeros(3),
        "c": np.array([-2.0, 1, 1]),
    }
    solve = jax.jit(lambda p: svi.solve(*build(p)))
    base, rates = solve(point), []
    for direction in [like(point, 1), jax.tree.map(np.negative, like(point, 1)), like(point, 2)]:
        moved = solve(jax.tree.map(lambda p, d: p + 1e-7 * d, point, direction))
        rates.append(svi.directional_derivative(build, point, direction))
        close(rates[-1][:2], ((moved.x - base.x) / 1e-7, (moved.z - base.z) / 1e-7), 1e-5)
    assert np.abs(rates[0].x + rates[1].x).max() > 0.01


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, jaxsvi as svi
problem = svi.Problem(lambda x, xi: x - xi, svi.Orthant(2))
data = np.random.default_rng(0).normal(size=(20, 2)) + [3, -3]
print(*jax.grad(lambda data: svi.fit(problem, data).x.sum())(data).sum(axis=0))
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="The cores cannot be chosen.")
def test_a_gradient_compiles_on_one_core():
    close(np.array(in_new_process(ON_ONE_CORE), float), [1, 0], 1e-6)
