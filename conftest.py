"""Settings for the tests and doctests."""

import doctest
import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from jax.experimental.compilation_cache import compilation_cache
from matplotlib import pyplot

from tests.shapes import check_at_run_time

check_at_run_time()

import jaxsvi  # noqa: E402

# The suite is mostly compilation, of programs that then run once on tiny inputs.
flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):  # Later releases abort on this flag.
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)
matplotlib.use("Agg")
gc.set_threshold(200_000)  # Tracing makes millions of objects that JAX's caches keep alive.

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jaxsvi.use_all_cores(2)


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Each compiled kernel maps memory, and at Linux's limit of 65,530 mappings XLA crashes."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def names_for_docstrings(request):
    """Those that the package's own docstring defines."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        request.addfinalizer(lambda: pyplot.close("all"))
        request.addfinalizer(compilation_cache.reset_cache)
        request.addfinalizer(lambda: jax.config.update("jax_compilation_cache_dir", None))
        exec(
            doctest.script_from_examples(jaxsvi.__doc__),
            request.getfixturevalue("doctest_namespace"),
        )
