"""What differs between releases of jaxlib."""

import os
import warnings

import jaxlib

# On CPUs it fuses a matrix product with a sum wrongly once the arrays are large, which turns a
# Jacobian from a few hundred scenarios into nonsense. See jax-ml/jax#39103.
# The package's requirements exclude it too.
_FAULTY = ("0.10.2",)
_FLAG = "--xla_cpu_experimental_ynn_fusion_type="

# Raise this once the tests pass on a newer release with it raised.
_NATIVE_UP_TO = (0, 12)


def compiles_whole_loops() -> bool:
    """Whether this jaxlib is known to honour the marks of `whole_loops.py`, and they are wanted."""
    is_known = tuple(map(int, jaxlib.__version__.split(".")[:2])) <= _NATIVE_UP_TO
    return is_known and os.environ.get("JAXSVI_CPU_KERNELS") != "0"


def warn_of_faulty_jaxlib() -> None:
    flags = os.environ.get("XLA_FLAGS", "").split()
    if jaxlib.__version__ in _FAULTY and not {_FLAG, _FLAG + "-reduce"} & set(flags):
        warnings.warn(
            f"jaxlib {jaxlib.__version__} computes some sums wrongly on CPUs, and so would jaxsvi. "
            f"Install another release, such as 0.10.1, or set XLA_FLAGS={_FLAG}-reduce.",
            RuntimeWarning,
            stacklevel=3,
        )
