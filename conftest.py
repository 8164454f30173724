"""Settings for the tests and doctests."""

import os

import jax

import jaxsvi

# The suite is mostly compilation, of programs that then run once on tiny inputs.
flags = "--xla_backend_optimization_level=0"
if jax.__version__.startswith("0.10."):  # Later releases abort on this flag.
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)
os.environ.setdefault("MPLBACKEND", "Agg")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jaxsvi.use_all_cores(2)
