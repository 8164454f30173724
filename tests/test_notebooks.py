import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT, slow

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize(
    "path", [p if p.stem[0] == "4" else slow(p) for p in NOTEBOOKS], ids=lambda p: p.stem
)
def test_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.setenv("JAXSVI_SMALL", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
