"""The code in the README and the manual runs, and prints what they say."""

import re

import jax
import pytest

import jaxsvi as svi
from tests.helpers import ROOT, slow

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
LONG = ("guide", "formulas", "regression", "road-networks", "studies", "two-stage")


@pytest.mark.parametrize(
    "page",
    [slow(p) if p.stem in LONG else p for p in PAGES if "```python" in p.read_text()],
    ids=lambda p: p.name,
)
def test_code_runs(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(code, names)
    printed = capsys.readouterr().out
    shown = re.findall(r"```text\n(.*?)```", text, re.DOTALL)
    assert shown, "a page with code shows what that prints"
    assert printed == "".join(shown)


def test_the_reference_names_every_export():
    reference = (ROOT / "docs/api.md").read_text()
    exports = [*svi.__all__, *svi.models.__all__, *svi.plot.__all__, *svi.examples.__all__]
    exports = set(exports) - {"examples", "models", "plot"}
    assert [
        name
        for name in exports
        if not re.search(rf"(?m)^\.\. auto\w+:: jaxsvi\.(\w+\.)?{name}$", reference)
    ] == []


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text())
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors_of(target), f"{page.name}: {file}#{anchor}"
