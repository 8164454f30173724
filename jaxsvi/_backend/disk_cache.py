"""JAX's cache of compiled code on disk."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_LEAST_SECONDS = 0.1  # JAX's own second would leave out a small model's search.


def use_disk_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that later processes need only trace it.

    This sets JAX's own cache, for all of the process. JAX runs what it finds there, so nobody else
    should be able to write to the folder. It grows until you delete it, which is safe.

    Args:
        folder: It defaults to `jaxsvi` in `$XDG_CACHE_HOME`, or in `~/.cache`.

    Returns:
        The folder.

    Examples:
        >>> svi.use_disk_cache("compiled").name
        'compiled'
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    path = Path(home / "jaxsvi" if folder is None else folder).expanduser().resolve()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    compilation_cache.reset_cache()  # JAX reads those settings only at its first compilation.
    return path
