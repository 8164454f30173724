import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import jaxsvi as svi
from jaxsvi import plot
from tests.helpers import close, regression_data, squares

EXAMPLE, SAMPLES = svi.examples.two_dimensional(), svi.examples.worked_case()


@pytest.fixture
def ax():
    return Figure().subplots()


def test_outlines_are_the_regions_boundaries(ax):
    fit = svi.fit(EXAMPLE.problem, SAMPLES)
    assert plot.regions(fit, truth=EXAMPLE.z0, ax=ax) is ax
    for k, line in enumerate(ax.lines[:9], start=1):
        close(fit.ellipsoid().statistic(line.get_xydata()), stats.chi2.ppf(k / 10, 2))


def test_a_projection_touches_the_bounding_box(ax):
    fit = svi.fit(svi.Problem(squares, svi.Orthant(3)), regression_data())
    outline = plot.regions(fit, levels=[0.9], coordinates=(2, 0), ax=ax).lines[0].get_xydata()
    close(outline.max(axis=0), np.asarray(fit.ellipsoid(0.9).bounding_box().high)[[2, 0]], 1e-4)
    with pytest.raises(ValueError, match="`coordinates`"):
        plot.regions(fit, coordinates=(0, 3), ax=ax)


def test_the_shaded_area_is_the_score_region(ax):
    region = svi.score_region(EXAMPLE.problem, SAMPLES, 0.9)
    plot.score_region(region, svi.fit(EXAMPLE.problem, SAMPLES), ax=ax)
    boundary = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.median(region.statistic(boundary)), region.critical_value, rtol=0.01
    )


@pytest.mark.parametrize("truth", [(-2, 2), (0, 2), (2, 2)])
def test_the_legend_hides_nothing(ax, truth):
    plot.regions(svi.fit(EXAMPLE.problem, SAMPLES), truth=truth, ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.transData.transform(truth)[1] < ax.get_legend().get_window_extent().y0


def test_a_new_forest_has_room_for_its_names():
    rows = np.random.default_rng(0).normal(size=(60, 40))
    fit = svi.fit(svi.Problem(lambda x, y: x - y, svi.Reals(40)), rows, covariance="sample")
    ax = plot.forest(fit, methods=["wald"])
    ax.figure.draw_without_rendering()
    first, second = (label.get_window_extent() for label in ax.get_yticklabels()[:2])
    pyplot.close(ax.figure)
    assert not first.overlaps(second)


def test_forest(ax):
    fit = svi.fit(EXAMPLE.problem, SAMPLES, names=["$a$", "b"])
    plot.forest(fit, 0.9, methods=["wald"], ax=ax)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    close(tuple(ends.T), fit.confidence_interval(0.9, method="wald"))
    assert ax.get_yticklabels()[1].get_text() == "b"
