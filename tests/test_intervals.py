import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsvi as svi
from tests.helpers import close, location, quietly, regression_data, slow, squares


def whitened(noise):
    """Uncorrelated columns, each with mean 0 and standard error 1."""
    orthogonal = np.linalg.qr(noise - noise.mean(0))[0]
    return orthogonal / stats.sem(orthogonal)


X, y = regression_data()
N = len(y)
NOISE = whitened(X)
STUDENT = stats.t.ppf(0.975, N - 1)


def fit_on(S, data=(X, y), covariance=None):
    return svi.fit(svi.Problem(squares, S), data, covariance=covariance)


def means_on(S, means):
    return svi.fit(svi.Problem(location, S), NOISE + means, covariance="sample")


def test_far_from_kinks_it_is_the_student_interval():
    fit = fit_on(svi.Box(-9, 9, dim=3), covariance="sample")
    assert not fit.near_kink
    for simultaneous, level in [(False, 0.95), (True, 1 - 0.05 / 3)]:
        expected = stats.t.interval(level, N - 1, fit.x, fit.standard_error)
        close(fit.confidence_interval(simultaneous=simultaneous), expected)
        close(fit.confidence_interval(of="z", simultaneous=simultaneous), expected)


def test_an_estimate_on_its_bound_has_width_unless_clearly_active():
    fit = means_on(svi.Orthant(3), [-0.5, -9, 1])
    close(fit.confidence_interval(), ([0, 0, 0], [STUDENT - 0.5, 0, STUDENT + 1]))
    close(fit.kink_distance.lower, [0.5, 9, 1])
    assert fit.near_kink
    assert np.isinf(fit.kink_distance.upper).all()


def test_a_fixed_variable_has_no_width():
    low, high = fit_on(svi.Box([0, 0.3, 0], [9, 0.3, 9])).confidence_interval()
    assert low[1] == high[1] == 0.3
    assert (high > low)[::2].all()


@pytest.mark.parametrize("S", [svi.Orthant(3), svi.Simplex(3)])
def test_units_of_f_do_not_matter(S):
    expected = fit_on(S).confidence_interval()
    for factor in (1e-3, 1e3):
        close(fit_on(S, (factor * X, factor * y)).confidence_interval(), expected)


def test_wald_releases_the_coordinate_off_a_box():
    low, high = means_on(svi.Simplex(3, 20), [10.5, 10.5, 0]).confidence_interval(method="wald")
    error = stats.sem(NOISE[:, 2] - NOISE.mean(1))
    close((low[2], high[2]), (0, -1 / 3 + stats.norm.ppf(0.975) * error))


def test_simultaneous_wald_intervals_count_their_targets():
    fit = means_on(svi.Orthant(3), [9, 9, 9])
    ends = fit.confidence_interval(of=lambda x: x[:2], method="wald", simultaneous=True)
    close(ends.high, 9 + stats.chi2.ppf(0.95, 2) ** 0.5)


@pytest.mark.parametrize(("force", "is_clearly_active"), [(2.9, False), (3.0, True)])
def test_wald_keeps_a_bound_that_holds_by_a_standard_error_to_spare(force, is_clearly_active):
    """Releasing the first variable frees its near copy, and so leaves both vague."""
    J, offset = np.array([[1, 0.99, 0], [0.99, 1, 0], [0, 0, 1]]), np.array([force, 1, -9])
    problem = svi.Problem(lambda x, s: J @ x + s, svi.Orthant(3))
    fit = svi.fit(problem, NOISE + offset, covariance="sample")
    row = np.linalg.inv(J)[0]
    released = -row @ offset + stats.norm.ppf(0.975) * np.linalg.norm(row)
    assert released > 0
    high = fit.confidence_interval(of=lambda x: x[0], method="wald").high
    close(high, 0 if is_clearly_active else released)


def test_a_kink_is_near_within_two_and_a_half_standard_errors():
    assert means_on(svi.Orthant(3), [2.49, 9, 9]).near_kink
    assert not means_on(svi.Orthant(3), [2.51, -2.51, 9]).near_kink


def test_a_vertex_of_the_simplex_is_not_certain():
    fit = means_on(svi.Simplex(3, 20), [20.2, 0, -30])
    low, high = fit.confidence_interval()
    close((fit.x, high[0]), ([20, 0, 0], 20))
    close(20 - low[0], high[1], 0.15)
    assert high[1] > 0.5


def test_functions_of_x():
    def targets(x):
        return jnp.array([[x[0], -x[0]], [jnp.exp(x[2]), x[0] + x[1]]])

    fit = means_on(svi.Orthant(3), [-0.5, -0.5, 9])
    (low, high), plain = fit.confidence_interval(of=targets), fit.confidence_interval()
    close((low[0], high[0]), ([0, -plain.high[0]], [plain.high[0], 0]))
    close(high[1, 0], np.exp(plain.high[2]))
    assert high[1, 1] > plain.high[0]
    assert low[1, 1] <= 0
    assert np.isnan(quietly(fit.confidence_interval, of=lambda x: x[0] ** 2, method="wald")).all()


ROWS = np.array([[1.0, 1, 0], [0, -1, 1], [1, 0, 1], [1, 1, 1], [-1, -1, -1], [1, 1, 0]])
LIMITS, UNITS = np.array([0.6, 0.5, 1.1, 0.55, -0.55, 0.6]), np.array([1e6, 1e-6, 1, 3, 1e-3, 7])


@pytest.mark.parametrize(
    ("clean", "messy"),
    [
        (
            svi.Box([0, 0, -np.inf], [9, np.inf, 0.1]),
            svi.Polyhedron([[-1, 0, 0], [0, -2, 0], [0, 0, 10], [1, 0, 0]], [0, 0, 1, 9]),
        ),
        slow(
            svi.Polyhedron(ROWS[:2], LIMITS[:2], A_eq=ROWS[3:4], b_eq=LIMITS[3:4]),
            svi.Polyhedron(ROWS * UNITS[:, None], LIMITS * UNITS),
        ),
    ],
    ids=["box as rows", "redundant rows"],
)
def test_the_description_of_the_set_does_not_matter(clean, messy):
    expected, fit = fit_on(clean), fit_on(messy)
    assert expected.near_kink
    close((fit.x, fit.z, fit.normal_jacobian), (expected.x, expected.z, expected.normal_jacobian))
    for method in ("robust", "wald"):
        close(fit.confidence_interval(method=method), expected.confidence_interval(method=method))


def test_a_nearly_singular_design_with_a_good_active_face():
    design = np.column_stack([X[:, 0], -X[:, 1], X[:, 0] - 1e-7 * y])
    fit = fit_on(svi.Orthant(3), (design, y))
    low, high = fit.confidence_interval()
    assert np.all((low <= fit.x) & (fit.x <= high) & (high < 3))


@pytest.mark.parametrize("near", [slow(5), 40])
def test_a_large_problem_keeps_only_near_kinks(near):
    q, rng = 60, np.random.default_rng(1)
    means = np.where(np.arange(q) < near, -0.5, 30)
    data = whitened(rng.normal(size=(200, q))) + means
    fit = svi.fit(svi.Problem(location, svi.Orthant(q)), data, covariance="sample")
    close(fit.confidence_interval().high, means + stats.t.ppf(0.975, 199))


@pytest.mark.parametrize(
    ("J", "c", "max_cells", "verdict"),
    [
        ([[2, 1], [1, 2]], -0.1, 4, "POSITIVE_DEFINITE"),
        ([[1, 5], [0, 1]], 0.1, 4, "COHERENT"),
        ([[1, 5], [0, 1]], 0.1, 2, "NOT_ESTABLISHED"),
        ([[1, 2], [2, 1]], 0.1, 4, "FAILS"),
        ([[1, 2], [2, 1]], 50, 4, "POSITIVE_DEFINITE"),
    ],
)
def test_assumption_two(J, c, max_cells, verdict):
    fit = svi.fit(svi.AffineProblem(svi.Orthant(2)), (np.tile(J, (N, 1, 1)), NOISE[:, :2] + c))
    assert fit.regularity(max_cells=max_cells) == svi.Regularity[verdict]


@pytest.mark.slow
def test_robust_intervals_cover_where_the_papers_do_not():
    example = svi.examples.ten_dimensional(1)
    samples = jax.vmap(lambda key: example.sampler(key, 50))(
        jax.random.split(jax.random.key(0), 1500)
    )
    fits = svi.fit_batch(example.problem, samples)
    worst = {}
    for method in ("robust", "wald"):
        low, high = fits.confidence_interval(0.9, of="z", method=method)
        worst[method] = np.mean((low <= 0) & (high >= 0), axis=0).min()
    assert worst["wald"] < 0.8
    assert worst["robust"] > 0.9 - 0.02 - 2 * (0.09 / 1500) ** 0.5


def test_a_target_in_numpy_is_told_to_use_jax():
    with pytest.raises(TypeError, match=r"write it with `jax\.numpy`"):
        svi.fit(svi.Problem(location, svi.Simplex(3, 20)), NOISE).confidence_interval(of=np.exp)


def test_summary():
    names = ["<b>a</b>", "b", "c"]
    summary = svi.fit(
        svi.Problem(location, svi.Simplex(3, 20)), NOISE + np.array([20.2, 0, -30]), names=names
    ).summary()
    for phrase in (
        "<b>a</b>",
        "lower",
        "A_eq[0]  <b>a</b> + b + c == 20",
        "full rank",
        "Assumption 2 holds",
        "kink: 1",
        "proved",
    ):
        assert phrase in str(summary)
    assert "&lt;b&gt;a" in summary._repr_html_()
    assert "<b>a" not in summary._repr_html_()
    close(summary.to_frame().loc["c", "multiplier"], 30.2)


def test_z_reaches_past_a_kink_when_f_is_in_small_units():
    problem = svi.Problem(lambda x, y: 1e-4 * (x - y), svi.Orthant(3))
    fit = svi.fit(problem, NOISE + np.array([-0.5, 9, 9]))
    close(fit.z[0], -0.5e-4)
    assert fit.confidence_interval(of="z").high[0] >= STUDENT - 0.5 - 1e-9
