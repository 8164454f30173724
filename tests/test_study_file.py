import re

import jax
import numpy as np
import pytest

import jaxsvi as svi
from tests.helpers import ROOT, close, slow

versions = pytest.mark.parametrize("version", [1, 2])


def fixture(version):
    return ROOT / f"tests/data/study_v{version}.npz"


def assert_equal(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    np.testing.assert_equal(jax.tree.leaves(actual), jax.tree.leaves(expected))


@versions
def test_each_format_version_opens_and_is_saved_whole(version, tmp_path):
    saved = svi.Study.load(fixture(version))
    assert (saved.n, saved.replicates, saved.levels, saved.failures) == (10, 40, (0.9, 0.95), {})
    close(
        saved.coverage["ellipsoid"],
        np.mean(saved.statistics["ellipsoid"][:, None] <= [4.605, 5.991], axis=0),
    )
    assert saved.width["wald_z"].shape == (2, 2)
    assert "40 replicates" in str(saved)
    saved.save(tmp_path / "again.npz")
    assert_equal(svi.Study.load(tmp_path / "again.npz"), saved)
    with np.load(tmp_path / "again.npz") as plain:
        np.testing.assert_array_equal(plain["truth"], saved.truth)


@versions
@pytest.mark.parametrize("stride", [7, slow(1)])
def test_no_damaged_byte_gives_other_figures(version, stride, tmp_path):
    path, whole = tmp_path / "study.npz", fixture(version).read_bytes()
    expected, rng = svi.Study.load(fixture(version)), np.random.default_rng(0)
    directory = whole.index(b"PK\x01\x02")
    for k in [*range(0, directory, stride**3), *range(directory, len(whole), stride)]:
        path.write_bytes(whole[:k] + bytes([whole[k] ^ rng.integers(1, 256)]) + whole[k + 1 :])
        try:
            opened = svi.Study.load(path)
        except ValueError as error:
            assert str(path) in str(error)
        else:
            # Without a checksum, damage to a date or another unused byte passes.
            assert version == 1
            assert_equal(opened, expected)


@versions
def test_a_file_that_is_cut_short_is_refused(version, tmp_path):
    path, whole = tmp_path / "study.npz", fixture(version).read_bytes()
    for length in range(len(whole) - 1, -1, -97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=f"{re.escape(str(path))} .* damaged"):
            svi.Study.load(path)


def test_other_archives_are_explained(tmp_path):
    for version, message in [(1, "lacks levels"), (3, "Upgrade")]:
        np.savez(tmp_path / "other.npz", header=f'{{"format_version": {version}}}')
        with pytest.raises(ValueError, match=message):
            svi.Study.load(tmp_path / "other.npz")


def test_a_symbolic_link_is_written_through(tmp_path):
    link, target = tmp_path / "link.npz", tmp_path / "elsewhere/study.npz"
    target.parent.mkdir()
    link.symlink_to(target)
    for version in (1, 2):
        saved = svi.Study.load(fixture(version))
        saved.save(link)
        assert link.is_symlink()
        assert_equal(svi.Study.load(target), saved)
