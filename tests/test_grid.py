"""Grids of studies, against separate studies and Student's test; their checkpoints and figures."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsvi as svi
from jaxsvi._study import run, tally

KEY, GRID = jax.random.key(0), {"n": [12], "shift": [0, 0.4, 0.9]}
OPTIONS = {"replicates": 600, "levels": [0.9, 0.95], "null": [0, np.nan], "chunk_size": 1}


def make(shift, n):
    def sampler(key, n):
        return shift + jax.random.normal(key, (n, 2))

    problem = svi.Problem(lambda x, y: (1.0 + shift) * (x - y), svi.Reals(2))
    return {"problem": problem, "sampler": sampler, "truth": [shift, shift]}


@pytest.fixture(scope="module")
def grid():
    return svi.study_grid(KEY, make, GRID, **OPTIONS)


def test_each_point_equals_its_own_study_and_all_share_a_compilation(grid, monkeypatch):
    alone = svi.coverage_study(
        KEY, **make(0.4, 12), n=12, methods=["wald_x", "robust_x"], **OPTIONS
    )
    pd.testing.assert_frame_equal(grid.studies[1].to_frame(), alone.to_frame())
    monkeypatch.delattr(tally, "_judge")  # So that any new trace fails.
    other = svi.study_grid(KEY, make, GRID | {"shift": [-0.5, 7.5]}, **OPTIONS)
    assert_allclose(other.to_frame()["width"][:4], grid.to_frame()["width"][:4])


def test_the_table_has_students_power_and_width(grid):
    frame = grid.to_frame(coordinate=0).query("method == 'robust_x' and level == 0.95")
    assert frame["shift"].tolist() == GRID["shift"] and not frame["failures"].any()
    t, centres = stats.t.ppf(0.975, 11), 12**0.5 * frame["shift"]
    power = stats.nct.sf(t, 11, centres) + stats.nct.cdf(-t, 11, centres)
    assert np.all(np.abs(frame["power"] - power) < 3.5 * frame["power_error"] + 0.02)
    assert_allclose(frame["power"].iloc[0], 1 - frame["coverage"].iloc[0])
    widths = stats.chi(11, scale=2 * t / (11 * 12) ** 0.5)
    assert_allclose(frame["width"], widths.mean(), rtol=0.06)
    assert_allclose(frame["width_error"], widths.std() / 600**0.5, rtol=0.25)
    assert not grid.studies[2].power["wald_x"][:, 1].any()
    assert len(grid.to_frame()) == 12 and "power" in str(grid) and "power" in str(grid.studies[0])


def test_a_killed_grid_resumes(grid, tmp_path, monkeypatch):
    calls, path = [], tmp_path / "grid.npz"

    def dying(inputs, plan, first, stop):
        calls.append(first)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return tally.tally(inputs, plan, first, stop)

    monkeypatch.setattr(run, "tally", dying)
    given = OPTIONS | {"checkpoint": path, "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        svi.study_grid(KEY, make, GRID, **given)
    assert [study.replicates for study in svi.GridStudy.load(path).studies] == [600, 256]
    resumed = svi.study_grid(KEY, make, GRID, **given)
    assert calls[7:] == [0, 0, 256, 512, 0, 0, 256, 512]  # Each point is first probed.
    for result in (resumed, svi.GridStudy.load(path)):
        pd.testing.assert_frame_equal(result.to_frame(), grid.to_frame(), check_exact=True)


def test_no_other_file_is_harmed(grid, tmp_path):
    path, single = tmp_path / "grid.npz", tmp_path / "study.npz"
    grid.save(path)
    grid.studies[0].save(single)
    before = path.read_bytes(), single.read_bytes()
    for make_one, axes, changes, message in (
        (make, GRID | {"shift": [0, 0.4]}, {}, "from another grid"),
        (make, GRID, {"replicates": 601}, "different settings: replicates"),
        (make, GRID, {"null": None}, "different settings: null"),
        (lambda shift, n: make(shift + (shift > 0.5), n), GRID, {}, "different settings: truth"),
        (make, GRID, {"checkpoint": single}, "holds one study"),
    ):
        with pytest.raises(ValueError, match=message):
            svi.study_grid(KEY, make_one, axes, **OPTIONS | {"checkpoint": path} | changes)
    with pytest.raises(ValueError, match="holds a grid"):
        svi.coverage_study(KEY, **make(0, 5), n=5, replicates=5, checkpoint=path)
    assert (path.read_bytes(), single.read_bytes()) == before


def test_mistakes_name_their_cause():
    for make_one, axes, message in (
        (make, {}, "`grid` is empty"),
        (make, GRID | {"shift": []}, "no value for 'shift'"),
        (
            make,
            {"n": [5], "shfit": [0]},
            "'shfit', which `make` does not take. The nearest: 'shift'",
        ),
        (make, GRID | {"shift": [lambda: 0, lambda: 1]}, "would show as '<lambda>'"),
        (make, {"n": [5]}, "missing a required argument: 'shift'"),
        (lambda n: {"problme": 1}, {"n": [5]}, "returned 'problme'"),
        (lambda n: {"truth": 1}, {"n": [5]}, "must also return 'problem', 'sampler'"),
        (make, GRID | {"n": [12, 1]}, "point {'n': 1, 'shift': 0}"),
    ):
        with pytest.raises(ValueError, match=message):
            svi.study_grid(KEY, make_one, axes, replicates=5)


def test_rivals_in_a_study_over_a_tree():
    def sampler(key, n):
        return jax.random.normal(key, (n,))

    problem = svi.Problem(lambda x, y: {"mean": x["mean"] - y}, {"mean": svi.Reals(())})
    study = svi.coverage_study(
        KEY, problem, sampler, n=50, replicates=400, truth={"mean": 0}, null={"mean": 1},
        levels=[0.9], methods=["wald_x", "bootstrap_x", "subsampling_x"], draws=199,
    )  # fmt: skip
    for name in study.methods[1:]:
        assert_allclose(study.width[name], study.width["wald_x"], rtol=0.04)
        assert_allclose(study.coverage[name], study.coverage["wald_x"], atol=0.03)
        assert study.power[name] == 1


def test_a_figure_shows_the_tables_numbers(grid):
    axes = svi.plot.grid(grid, "shift", "power", panels="level", methods=["robust_x"])
    expected = grid.to_frame().query("method == 'robust_x' and level == 0.95")
    assert_array_equal(axes[1].lines[1].get_xydata(), expected[["shift", "power"]])
    assert len(axes) == 2 and len(axes[1].collections) == 1
    with pytest.raises(ValueError, match="Give 'shift' as `panels`"):
        svi.plot.grid(grid, "level", "width")
    pyplot.close("all")
