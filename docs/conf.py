"""The site's settings. Its source folder is the repository, so links work there and here alike."""

import shutil
from pathlib import Path

import zmq
from docutils import nodes
from jupyter_client import KernelManager
from latex2mathml.converter import convert

import jaxsvi

project, release, copyright = "jaxsvi", jaxsvi.__version__, "The jaxsvi developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "CHANGELOG.md",
    "docs/*.md",
    "notebooks/*.ipynb",
]
html_theme, html_title, html_math_renderer = "furo", "jaxsvi", "mathml"

default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_param, napoleon_attr_annotations = True, False, False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "cache", 1800, True
nb_execution_in_temp = nb_merge_streams = True

# Otherwise each notebook's kernel warns that it talks to us in plain text.
if hasattr(KernelManager, "transport_encryption") and zmq.has("curve"):
    KernelManager.transport_encryption.default_value = "auto"

CONTENTS = {
    "Use": "docs/guide docs/tables docs/formulas docs/regression docs/two-stage "
    "docs/road-networks docs/studies docs/choosing-a-method docs/choosing-a-solver "
    "docs/performance docs/sharding docs/extending",
    "Notebooks": "notebooks/?-* notebooks/??-*",
    "Reference": "docs/method docs/api docs/study-file docs/references",
    "Measurements": "docs/coverage docs/reliability docs/benchmarks",
    "Development": "docs/architecture CONTRIBUTING CHANGELOG",
}


def add_contents(app, page, source):
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            options = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}"]
            source[0] += "\n".join(["", *options, *pages.split(), "```", ""])


def write_mathml(writer, node):
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    writer.body.append(f"<p>{mathml}</p>" if display == "block" else mathml)
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
