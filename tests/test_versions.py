import tomllib

import jaxlib
import pytest

from jaxsvi import _versions
from tests.helpers import ROOT


@pytest.mark.parametrize("version", _versions._FAULTY)
def test_a_faulty_jaxlib_is_excluded_and_announced(monkeypatch, version):
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert any(line.startswith("jaxlib") and f"!={version}" in line for line in requirements)
    monkeypatch.setattr(jaxlib, "__version__", version)
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    with pytest.warns(RuntimeWarning, match="wrongly"):
        _versions.warn_of_faulty_jaxlib()
