"""The bootstrap and subsampling, against SciPy and refits; and a user's method that refits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsvi as svi
from jaxsvi import models

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
X = RNG.normal(size=(80, 3)) + RNG.normal(size=(80, 1))
Y = X @ [1, 0.1, -0.2] + RNG.standard_exponential(80) - 1
MEAN = svi.Problem(lambda x, y: x - y, svi.Reals(1))


def scipys(statistic, *data):
    found = stats.bootstrap(
        data, statistic, paired=True, vectorized=False, n_resamples=4000, confidence_level=0.9,
        method="percentile", rng=np.random.default_rng(1),
    )  # fmt: skip
    # Both have this Monte Carlo error in a 5% quantile, and 3.5 of their difference's are allowed.
    return found.confidence_interval, 3.5 * 2**0.5 * 2.11 / 4000**0.5 * found.standard_error + 1e-12


def test_the_bootstrap_agrees_with_scipy():
    expected, error = scipys(lambda i: optimize.nnls(X[i], Y[i])[0], np.arange(80))
    fit = models.least_squares(X, Y, svi.Orthant(3))
    ends = fit.confidence_interval(0.9, method="bootstrap", key=KEY, draws=4000)
    assert np.all(np.abs(np.subtract(ends, expected)) <= error) and ends.low[1] == 0


@pytest.mark.parametrize("kind", ["kinks", "curved"])
def test_other_losses_agree_with_scipy(kind):
    y = np.exp(Y / 3)[:79]
    if kind == "kinks":
        fit, statistic = models.quantile_regression(np.ones(79), y, 0.5), np.median
    else:
        fit, statistic = models.glm(np.ones(79), y, family="gamma"), lambda y: np.log(y.mean())
    expected, error = scipys(statistic, y)
    error += (kind == "kinks") * np.diff(np.sort(y)[28:52]).max()  # It may be the next row.
    ends = fit.confidence_interval(0.9, method=svi.Bootstrap(KEY, 4000))
    assert_allclose(np.ravel(ends), expected, atol=error)


@pytest.mark.parametrize("method", ["bootstrap", "subsampling"])
def test_clusters_are_drawn_whole(method):
    y, given = RNG.normal(size=(40, 1)), {"method": method, "key": KEY}
    clustered = svi.fit(MEAN, np.repeat(y, 5, 0), covariance=svi.Clustered(np.arange(200) // 5))
    assert_allclose(
        clustered.confidence_interval(**given), svi.fit(MEAN, y).confidence_interval(**given)
    )


def test_a_series_is_drawn_in_blocks_and_subsampling_has_the_right_scale():
    y = RNG.normal(size=(400, 1))

    def width(y, method, covariance=None):
        fit = svi.fit(MEAN, y, covariance=covariance)
        return np.ptp(fit.confidence_interval(method=method, key=KEY, draws=4000))

    assert_allclose(width(y, "subsampling"), 2 * 1.96 * y.std() / 20, rtol=0.06)
    slow = np.repeat(y[:40], 10, axis=0)
    assert width(slow, "bootstrap", svi.NeweyWest()) > 2 * width(slow, "bootstrap")


def test_batches_traces_targets_and_32_bit_mode():
    def ends(fit, of="x"):
        return fit.confidence_interval(of=of, method="bootstrap", key=KEY, draws=199)

    batch, orthant = RNG.normal(size=(3, 30, 2)), svi.Problem(MEAN.F, svi.Orthant(2))
    singly = np.stack([ends(svi.fit(orthant, y)) for y in batch], axis=1)
    assert_allclose(ends(svi.fit_batch(orthant, batch)), singly, atol=1e-12)
    assert_allclose(jax.vmap(lambda y: ends(svi.fit(orthant, y)))(batch), singly, atol=1e-12)
    assert_allclose(np.maximum(ends(svi.fit(orthant, batch[0]), "z"), 0), singly[:, 0], atol=1e-3)
    shift = jax.grad(lambda shift: ends(svi.fit(MEAN, batch[0, :, :1] + shift)).high[0])(0.0)
    assert_allclose(shift, 1)
    expected = ends(models.least_squares(X, Y, intercept=True), "x[0] + intercept")
    with jax.enable_x64(False):
        assert_allclose(
            ends(models.least_squares(X, Y, intercept=True), "x[0] + intercept"), expected
        )


def test_refits_that_fail_count_against_the_interval():
    """A third of the draws lack the only row of the second level."""
    with pytest.warns(svi.FailureWarning):
        fit = models.least_squares(np.eye(2)[(np.arange(20) == 0) * 1], Y[:20])
    assert np.isinf(fit.confidence_interval(method="bootstrap", key=KEY)).all()


class Jackknife(svi.IntervalMethod):
    def critical_value(self, level, count, q, degrees_of_freedom):
        return stats.norm.ppf((1 + level) / 2)

    def interval(self, fit, target, critical):
        assert target.samples[0].shape == X.shape
        count = target.group_count
        values = jax.lax.map(
            lambda g: target.refit(target.groups != g), jnp.arange(count, dtype="int32")
        )
        error = jnp.sqrt(jnp.sum((values - target.value[None]) ** 2, 0) * (count - 1) / count)
        return target.value - critical * error, target.value + critical * error


def test_a_users_method_reaches_the_samples_and_refits():
    fit = models.least_squares(X, Y, covariance=svi.Clustered(np.arange(80) % 8))
    errors = np.sqrt(np.diag(fit.covariance_of(corrected=True)))
    assert_allclose(
        fit.confidence_interval(method=Jackknife()).high - fit.x, 1.959964 * errors, 1e-6
    )


def test_mistakes_name_their_cause():
    fit, given = svi.fit(MEAN, Y[:, None]), {"method": "bootstrap", "key": KEY}
    with pytest.raises(TypeError, match="needs a random key"):
        fit.confidence_interval(method="bootstrap")
    for call, message in (
        (lambda: fit.confidence_interval(key=KEY), "`key` and `draws` are for"),
        (lambda: fit.confidence_interval(0.99, **given, draws=100), "too few .* takes 199"),
        (
            lambda: fit.confidence_interval(method=svi.Subsampling(KEY, size=80)),
            "under the 80 rows",
        ),
        (lambda: pickle.loads(pickle.dumps(fit)).summary(**given), "needs the samples"),
        (lambda: models.logistic(X[:5, 0], [1, 2, 3, 2, 1], trials=4).summary(**given), "`trials`"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
