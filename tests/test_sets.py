import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from tests.helpers import affine, close, daqp_solution, slow

# Four facets meet at its apex, in three dimensions.
PYRAMID = {"A": np.array([[1.0, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]]), "b": np.ones(4)}
BOX = {"lower": [0, -1, -np.inf], "upper": [1, -1, 2]}
CASES = {
    "box": (svi.Box(**BOX), BOX),
    "simplex": (svi.Simplex(3, 2), {"A_eq": np.ones((1, 3)), "b_eq": [2], "lower": 0}),
    "pyramid": (svi.Polyhedron(**PYRAMID), PYRAMID),
    "product": (
        svi.Product(svi.Simplex(2), svi.Polyhedron([[2]], [1])),
        {"A": [[0, 0, 2]], "b": [1], "A_eq": [[1, 1, 0]], "b_eq": [1], "lower": [0, 0, -np.inf]},
    ),
}
every_set = pytest.mark.parametrize(
    "S", [slow(S) if name == "product" else S for name, (S, _) in CASES.items()], ids=CASES
)
rng = np.random.default_rng(0)
SMOOTH, DIRECTIONS = 2 * rng.normal(size=(2, 100, 3))
KINKED = rng.integers(-2, 4, size=(100, 3)).astype(float)


@pytest.mark.parametrize(("S", "rows"), CASES.values(), ids=CASES)
def test_projection_agrees_with_daqp(S, rows):
    for points in (SMOOTH, KINKED):
        close(S.project(points), [daqp_solution(np.eye(3), -z, **rows) for z in points])


@every_set
def test_b_derivative_is_the_one_sided_difference(S):
    for z in (SMOOTH, KINKED):
        difference = (S.project(z + 1e-7 * DIRECTIONS) - S.project(z)) / 1e-7
        close(S.project_derivative(z, DIRECTIONS), difference, 1e-6)
    there_and_back = sum(S.project_derivative(KINKED, sign * DIRECTIONS) for sign in (1, -1))
    assert np.abs(there_and_back).max() > 0.1, "no point was on a kink"


@every_set
def test_cell_matrix_and_autodiff_give_the_derivative_inside_a_cell(S):
    matrices = S.cell_matrix(SMOOTH)
    close(np.einsum("kij,kj->ki", matrices, DIRECTIONS), S.project_derivative(SMOOTH, DIRECTIONS))
    close(jax.jvp(S.project, (SMOOTH,), (DIRECTIONS,))[1], S.project_derivative(SMOOTH, DIRECTIONS))


@every_set
def test_symmetry_theorem(S):
    nearby = KINKED + 1e-3 * DIRECTIONS
    step = nearby - KINKED
    close(S.project_derivative(KINKED, step), -S.project_derivative(nearby, -step), 1e-12)


def test_normal_map_derivative_at_kinks():
    S, linear = CASES["simplex"][0], affine(SMOOTH[:3], SMOOTH[3])

    def f(x):
        return linear(x) + jnp.sin(x)

    value = jax.vmap(lambda z: svi.normal_map(f, S, z))
    slope = jax.vmap(lambda z, h: svi.normal_map_derivative(f, S, z, h))(KINKED, DIRECTIONS)
    close(slope, (value(KINKED + 1e-7 * DIRECTIONS) - value(KINKED)) / 1e-7, 1e-5)


def test_rows_that_say_nothing_are_ignored():
    A = np.vstack([PYRAMID["A"][:2], [[1, 1, 1], [0, 0, 0]]])
    expected = [daqp_solution(np.eye(3), -z, A[:2], [1, 1]) for z in SMOOTH]
    close(svi.Polyhedron(A, [1, 1, np.inf, 0]).project(SMOOTH), expected)
    close(svi.Polyhedron(np.zeros((0, 3)), [], lower=0).project(SMOOTH), np.maximum(SMOOTH, 0))


@pytest.mark.parametrize(
    ("A", "b", "empty"),
    [
        ([[0], [1]], [-1, 1], True),
        ([[1], [-1]], [0, -1], True),
        ([[1], [1]], [-np.inf, 1], True),
        ([[1], [-1]], [1, -1], False),
    ],
)
def test_empty_sets_are_reported(A, b, empty):
    S = svi.Polyhedron(A, b)
    assert S.is_empty() == empty
    assert np.isnan(S.project([3.0])[0]) == empty


def test_bounds_may_be_scalars_lists_or_none():
    close(svi.Box(0, 1, dim=3).project([2, -1, 0.5]), [1, 0, 0.5])
    close(svi.Box([None, 0, 1], 5).project([-9, -9, 9]), [-9, 0, 5])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: svi.Box([0, 2], [1, 1]), "index 1"),
        (lambda: svi.Box([0, np.nan], 1), "`lower` has NaN"),
        (lambda: svi.Box([0, 0], [1, 1, 1]), "`upper`"),
        (lambda: svi.Orthant(0), "`q`"),
        (lambda: svi.Simplex(2, -1), "`total`"),
        (lambda: svi.Polyhedron([[1, 1]]), "together"),
        (lambda: svi.Polyhedron([[1, 1]], [1, 2]), "`b`"),
        (lambda: svi.Polyhedron([[1, 1]], [1], A_eq=[[1]], b_eq=[1]), "columns"),
        (lambda: svi.Polyhedron(), "dimension"),
        (lambda: svi.Product([svi.Orthant(1)]), "`sets`"),
        (lambda: svi.Orthant(2).project([1, 2, 3]), "`z`"),
    ],
)
def test_mistakes_name_the_argument(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
