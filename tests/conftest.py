import jax
import pytest

from jaxsvi import _versions


@pytest.fixture
def without_kernels(monkeypatch):
    """A switch to the plain code that accelerators and untested releases of jaxlib run."""

    def switch():
        monkeypatch.setattr(_versions, "_NATIVE_UP_TO", (0, 0))
        jax.clear_caches()

    yield switch
    jax.clear_caches()
