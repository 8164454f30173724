import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import fsolve

import jaxsvi as svi
from tests.helpers import close, quietly

COSTS, BETAS = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])


def cournot(x, costs=COSTS):
    """Murphy, Sherali and Soyster's five firms. It is undefined at 0, and has infinite slopes."""
    total = x.sum()
    return costs + (x / 5) ** (1 / BETAS) - (5000 / total) ** (1 / 1.1) * (1 - x / (1.1 * total))


@pytest.mark.parametrize("solver", [None, "newton", "extragradient"])
def test_cournot_with_and_without_an_idle_firm(solver):
    solution = svi.solve(lambda x: cournot(x, COSTS), svi.Orthant(5), solver=solver)
    close(solution.x, fsolve(cournot, np.full(5, 30.0), xtol=1e-13), 1e-8)

    costs = np.array([40.0, 8, 6, 4, 2])
    rest = fsolve(lambda x: cournot(np.append(0, x), costs)[1:], np.full(4, 30.0), xtol=1e-13)
    solution = svi.solve(lambda x: cournot(x, costs), svi.Orthant(5), solver=solver)
    close(solution.x[1:], rest, 1e-8)
    assert solution.x[0] == 0


@pytest.mark.parametrize(
    "solver", [svi.ProjectedNewton(), svi.SemismoothNewton(), optax.adam(0.02), optax.sgd(0.1, 0.5)]
)
def test_softmax_on_the_simplex_without_leaving_it(solver):
    scores, visited = np.array([1.0, -2.0, 0.3]), []

    def f(x):
        jax.debug.callback(visited.append, x)
        return jnp.log(x) - scores

    solution = svi.solve(f, svi.Simplex(3), start=[5.0, -1, 0], solver=solver)
    close(solution.x, np.exp(scores) / np.exp(scores).sum(), 1e-8)
    jax.effects_barrier()
    assert np.min(visited) >= 0
    close(np.sum(visited, axis=1), 1)


def test_traps_for_newtons_method():
    def solve(coefficients, start):
        return svi.solve(lambda x: jnp.polyval(coefficients, x), svi.Orthant(1), start=start)

    cases = {
        "Billups": ([0, 1, -2, -0.01], 0, 1 + 1.01**0.5),
        "singular start": ([1, 0, 0, -8], 0, 2),
        "triple root": ([1, -3, 3, -1], 5, 1),
        "tiny units": ([1e-9, 0, 0, -8e-9], 100, 2),
        "cycle": ([1, -15, 73, -117], 5, None),
    }
    for name, (coefficients, start, root) in cases.items():
        x = solve(np.array(coefficients, float), [start]).x[0]
        assert abs(np.polyval(coefficients, x)) < 1e-9 * np.abs(coefficients).max(), name
        assert root is None or abs(x - root) < (1e-3 if name == "triple root" else 1e-10), name
    assert not quietly(solve, np.array([0, -1, 0, -1.0]), [1]).ok


def test_a_root_at_infinity_is_not_a_solution():
    solution = quietly(
        svi.solve, lambda x: -jnp.exp(-x), svi.Reals(1), solver=svi.SemismoothNewton(max_steps=99)
    )
    assert (solution.status, solution.steps) == (svi.Status.NOT_CONVERGED, 99)


def test_f_defined_on_part_of_the_set():
    def solve(shift):
        return svi.solve(lambda x: jnp.log(x - shift) + 3, svi.Reals(1), solver="newton")

    close(solve(np.array([5.0])).x, [5 + np.exp(-3)])
    assert quietly(solve, np.array([np.inf])).status == svi.Status.NON_FINITE


def test_nonlinear_map_on_a_polyhedron():
    S = svi.Polyhedron([[1, 2], [2, 4]], [1, 2], lower=0)
    solution = svi.solve(lambda x: -1 / x, S)
    close((solution.x, solution.multipliers.inequality), ([0.5, 0.25], [2, 0]))


def test_extragradient_needs_no_jacobian():
    q = 200_000
    target = np.linspace(-1, 1, q)
    solution = svi.solve(lambda x: jnp.sinh(x - target), svi.Orthant(q), solver="extragradient")
    close(solution.x, np.maximum(target, 0), 1e-7)
    with pytest.raises(MemoryError, match=r"limit is .*Extragradient"):
        svi.solve(lambda x: x, svi.Orthant(10 * q))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": "path"}, "`solver`"),
        ({"start": [1, 2]}, "`start`"),
        ({"start": [np.nan]}, "finite"),
    ],
)
def test_mistakes_name_the_argument(arguments, message):
    with pytest.raises(ValueError, match=message):
        svi.solve(lambda x: x, svi.Reals(1), **arguments)
