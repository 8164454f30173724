"""The robust and uniform intervals where cells are singular, thin or many."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxsvi as svi
from bench import gaussian
from tests.helpers import close, regression_data, slow, squares

both_methods = pytest.mark.parametrize("method", ["robust", slow("uniform")])
X, y = regression_data()
NORMAL = stats.norm.ppf(0.975)


def interval(J, L, S, s, **options):
    J, L, s = (np.asarray(a, float) for a in (J, L, s))
    fit = svi.fit(
        svi.Problem(Partial(gaussian.affine, J), S), np.array([s, s]), covariance=2 * L @ L.T
    )
    fit = dataclasses.replace(fit, degrees_of_freedom=gaussian.FREEDOM)
    return fit.confidence_interval(**options)


@both_methods
def test_a_near_singular_cell_with_no_end_is_unbounded(method):
    def high(multiplier):
        return interval(
            np.diag([1, 0]), np.eye(2), svi.Orthant(2), [-9, multiplier], method=method
        )[1]

    close(high(1), [9 + NORMAL, np.inf], 1e-6)
    close(high(5), [9 + NORMAL, 0], 1e-6)


@both_methods
def test_a_linear_program_reaches_the_vertices_that_may_be_best(method):
    low, high = interval(np.zeros((3, 3)), np.eye(3), svi.Simplex(3), [0, 1, 30], method=method)
    close((low, high), ([0, 0, 0], [1, 1, 0]))


@pytest.mark.parametrize("is_traced", [False, slow(True)])
def test_with_more_donors_than_rows_a_mixture_stays_within_their_range(is_traced):
    later = 5 + np.arange(12.0)

    def ends(fit):
        return fit.confidence_interval(of=lambda x: x @ later)

    ends = jax.jit(ends) if is_traced else ends
    for rows in 5 + np.random.default_rng(0).normal(size=(12, 8, 13)):
        fit = svi.fit(svi.Problem(squares, svi.Simplex(12)), (rows[:, 1:], rows[:, 0]))
        low, high = ends(fit)
        assert 5 - 1e-9 <= low < fit.x @ later < high <= 16 + 1e-9


def test_negative_curvature_behind_a_clear_bound_does_not_matter():
    high = interval(np.diag([1, -1]), np.eye(2), svi.Box(0, [np.inf, 1]), [-9, 20]).high
    close(high, [9 + NORMAL, 0], 1e-6)


@both_methods
def test_either_of_two_near_copies_may_carry_the_effect(method):
    def with_copy(gap):
        copy = X[:, 0] + gap * np.random.default_rng(3).normal(size=len(y))
        fit = svi.fit(svi.Problem(squares, svi.Orthant(3)), (np.c_[X[:, 0], -X[:, 1], copy], y))
        return np.asarray(fit.confidence_interval(method=method))

    alone = svi.fit(svi.Problem(squares, svi.Orthant(2)), (np.c_[X[:, 0], -X[:, 1]], y))
    least, most = (alone.confidence_interval(level).high[0] for level in (0.8, 0.999))
    for gap in 10.0 ** -np.arange(2, 10.1, 0.5):
        low, high = with_copy(gap)[:, ::2]
        assert low.tolist() == [0, 0]
        assert np.all((least < high) & (high < most))


@pytest.mark.parametrize("gap", [1e-5, 3e-6])
def test_a_well_determined_contrast_of_collinear_variables_keeps_its_width(gap):
    design = np.column_stack([X[:, 0], X[:, 1], X[:, 0] + gap * X[:, 2]])
    fit = svi.fit(svi.Problem(squares, svi.Reals(3)), (design, y))
    plain = svi.fit(svi.Problem(squares, svi.Reals(3)), (X, y)).confidence_interval()
    close(fit.confidence_interval(of=lambda x: x[0] + x[2]), (plain.low[0], plain.high[0]), 1e-4)


@both_methods
def test_a_target_that_the_set_fixes_has_no_width(method):
    fit = svi.fit(svi.Problem(squares, svi.Simplex(3)), (X, y))
    low, high = fit.confidence_interval(of=jnp.sum, method=method)
    assert low == high == fit.x.sum()


@both_methods
def test_an_equality_with_all_its_variables_on_their_bounds(method):
    S = svi.Polyhedron(A_eq=[[1, -1]], b_eq=[0], lower=0)
    low, high = np.asarray(interval(np.eye(2), np.eye(2), S, [0.5, 0.5], method=method))
    # On the line x[0] = x[1] this is a mean of -0.5 with variance 1/2.
    assert low.tolist() == [0, 0]
    close(high, np.full(2, NORMAL / 2**0.5 - 0.5), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", gaussian.KINDS)
def test_single_precision_agrees_with_double(kind):
    rng = np.random.default_rng(0)
    setting = gaussian.build(kind, gaussian.random_numbers(rng, 3) | {"switches": np.array([1, 0])})
    fits = setting.fits(rng.normal(size=(200, 3)))
    single = jax.tree.map(lambda a: a.astype("f4") if a.dtype == float else a, fits)
    ends = single.confidence_interval(method="uniform")
    assert ends.low.dtype == np.float32
    close(ends, fits.confidence_interval(method="uniform"), 1e-3)


def test_z_keeps_both_of_its_scales_when_f_is_in_tiny_units():
    low, high = interval([[1e-9]], [[1e-9]], svi.Orthant(1), [-1e-9], of="z")
    close((1e9 * low, high), ([1 - NORMAL], [1 + NORMAL]), 1e-4)


@pytest.mark.slow
@both_methods
def test_far_constraints_of_a_large_problem_change_nothing(method):
    """The Schur complement removes variables that are far from their bounds."""
    rng, q = np.random.default_rng(0), 60
    J = np.eye(q) + 0.1 * rng.normal(size=(q, q)) + 0.2
    L = np.eye(q) + 0.1 * rng.normal(size=(q, q))
    z = np.append([0.5, -0.5, 0.2, -1], np.full(q - 4, 1000.0))
    lower = np.where((np.arange(q) < 6) | (method == "robust"), 0, -np.inf)
    s = -J @ np.maximum(z, 0) - np.minimum(z, 0)
    large = interval(J, L, svi.Box(lower, np.inf), s, method=method)
    reduce = np.hstack([np.eye(8), -J[:8, 8:] @ np.linalg.inv(J[8:, 8:])])
    small = interval(reduce @ J[:, :8], reduce @ L, svi.Orthant(8), reduce @ s, method=method)
    close((large.low[:8], large.high[:8]), small, 1e-8)


@pytest.mark.slow
def test_a_replicate_does_not_depend_on_how_many_kinks_its_neighbours_have():
    rng, q = np.random.default_rng(1), 50
    J = np.eye(q) + 0.05
    z = np.stack(
        [np.where(np.arange(q) < few, 0, 4.5) + 0.3 * rng.normal(size=q) for few in (5, 45)]
    )
    draws = -np.maximum(z, 0) @ J - np.minimum(z, 0)
    mixed, alike = (
        np.asarray(
            gaussian.observe(J, np.eye(q), svi.Orthant(q), draws[rows]).confidence_interval()
        )
        for rows in ([0, 0, 0, 1], [0, 0, 0, 0])
    )
    close(mixed[:, 2], alike[:, 2])
    assert np.all(mixed[1, 3] > np.maximum(z[1], 0))
