"""The examples' sampler has its own random bits, which must pass for independent uniforms."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsvi as svi

EXAMPLE = svi.examples.ten_dimensional(2)
REPLICATES = 400


def uniforms():
    keys = jax.vmap(jax.random.key)(np.arange(REPLICATES))
    A, b = map(np.asarray, jax.vmap(lambda key: EXAMPLE.sampler(key, 50))(keys))
    parts = A / (2 * EXAMPLE.jacobian), (b - EXAMPLE.b_low) / (EXAMPLE.b_high - EXAMPLE.b_low)
    return np.hstack([part.reshape(REPLICATES, -1) for part in parts])


def test_pairs_fill_the_square_evenly():
    cells = (32 * uniforms()).astype(int)
    lagged = [(cells[:, :-lag], cells[:, lag:]) for lag in (1, 2, 10, 64, 100, 1024, 5000)]
    for first, second in [*lagged, (cells[::2], cells[1::2])]:
        counts = np.bincount((32 * first + second).ravel(), minlength=1024)
        assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def test_draws_have_a_derivative_in_the_models_numbers():
    def means(t):
        moved = dataclasses.replace(EXAMPLE, jacobian=t * EXAMPLE.jacobian, b_low=EXAMPLE.b_low + t)
        return tuple(leaf.mean() for leaf in moved.sampler(jax.random.key(0), 5))

    # The draws are affine in t, so a difference is exact.
    np.testing.assert_allclose(jax.jacrev(means)(1.0), np.subtract(means(2.0), means(1.0)))


@pytest.mark.slow
def test_sums_over_scenarios_have_the_right_law():
    means = uniforms()[:, :5000].reshape(REPLICATES, 50, 100).mean(axis=1)
    assert stats.kstest(50 * means.ravel(), stats.irwinhall(50).cdf).pvalue > 1e-3
    distances = 12 * 50 * np.sum((means - 0.5) ** 2, axis=1)
    assert stats.kstest(distances, stats.chi2(100).cdf).pvalue > 1e-3
