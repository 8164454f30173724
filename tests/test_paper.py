"""The figures of Shu Lu's paper, and the limit law."""

import jax
import numpy as np
import pytest

import jaxsvi as svi
from tests.helpers import close

Q2 = svi.examples.two_dimensional()


def test_worked_case():
    fit = svi.fit(Q2.problem, svi.examples.worked_case())
    np.testing.assert_allclose(fit.z, [0.0782, 0.1097], atol=5e-5)
    M = fit.normal_jacobian
    close((M.T @ np.linalg.solve(fit.covariance, M)).round(3), [[4.881, 9.339], [9.339, 24.253]])
    for simultaneous, expected in [
        (True, [[-0.52, -0.16], [0.68, 0.38]]),
        (False, [[-0.38, -0.10], [0.54, 0.32]]),
    ]:
        ends = fit.confidence_interval(0.9, of="z", method="wald", simultaneous=simultaneous)
        close(np.round(ends, 2), expected)
    clipped = fit.confidence_interval(0.9, method="wald")
    close(np.round(clipped, 2), [[0, 0], [0.54, 0.32]])
    region = fit.ellipsoid(0.9)
    close((region.statistic(Q2.z0).round(2), region.critical_value.round(3)), (4.82, 4.605))
    assert not region.contains(Q2.z0)


def test_true_solutions():
    second, third = (100 * svi.examples.ten_dimensional(k).z0 for k in (2, 3))
    np.testing.assert_allclose(second, [0.21, 0.43, 0.85, 1.7, 3.4] + [-6.6] * 5, atol=0.005)
    expected = [0.01, 0.01, 0.03, 0.05, 0.1, 0.21, 0.42, 0.83, 1.67, 3.34]
    np.testing.assert_allclose(third, expected, atol=0.005)


def test_cells_of_the_first_example():
    cells = Q2.limit_law().cells()
    close(cells.matrices, [[[1, 0.5], [1, 2]], [[1, 0], [1, 1]], [[1, 0.5], [0, 2]], np.eye(2)])
    expected = [[0.6296, -0.3704, 0.2963], [0.3333, -0.3333, 0.6667], [0.3542, -0.0417, 0.0833]]
    close(cells.covariances.reshape(4, 4)[:, [0, 1, 3]].round(4), [*expected, [0.3333, 0, 0.3333]])
    # An orthant's probability under a bivariate normal law follows from its correlation.
    correlations = [c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]) for c in cells.covariances]
    close(cells.probabilities, 0.25 + np.arcsin(correlations) * [1, -1, -1, 1] / (2 * np.pi), 1e-3)


def test_draws_solve_the_linearised_equation():
    draws = np.asarray(Q2.limit_law().sample(jax.random.key(0), 20_000))
    shocks = np.maximum(draws, 0) @ Q2.jacobian.T + np.minimum(draws, 0)
    np.testing.assert_allclose(np.cov(shocks.T), np.eye(2) / 3, atol=0.015)


@pytest.mark.parametrize(
    ("jacobian", "z0", "condition"),
    [
        (Q2.jacobian, [0, 1], "at most two cells"),
        (np.diag([2, 3]), [0, 0], "box with diagonal covariances"),
        (Q2.jacobian, [0, 0], None),
    ],
)
def test_coverage_is_nominal_under_the_papers_conditions(jacobian, z0, condition):
    law = svi.LimitLaw(svi.Orthant(2), jacobian, np.eye(2), z0)
    assert law.exactness() == condition
    assert np.allclose(law.coverage(0.9), 0.9, atol=1e-3) == (condition is not None)


@pytest.mark.slow
def test_cells_at_a_degenerate_vertex():
    pyramid = svi.Polyhedron([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]], np.zeros(4))
    cells = svi.LimitLaw(pyramid, np.eye(3), np.eye(3), np.zeros(3)).cells()
    dimensions = np.trace(cells.projections, axis1=1, axis2=2).round().astype(int)
    assert np.bincount(dimensions).tolist() == [1, 4, 4, 1]
    close(cells.probabilities.sum(), 1)
    # The pyramid is one of six that fill space.
    close(cells.probabilities[dimensions == 3], [1 / 6], 2e-3)


def test_impossible_listings_are_refused():
    with pytest.raises(ValueError, match=r"1,099,511,627,776 cells.*max_cells=4,096.*`sample`"):
        svi.LimitLaw(svi.Orthant(40), np.eye(40), np.eye(40), np.zeros(40)).cells()
    with pytest.raises(ValueError, match="differ in sign"):
        svi.LimitLaw(svi.Orthant(2), [[1, 2], [2, 1]], np.eye(2), [0, 0]).cells()
