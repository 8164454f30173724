"""Each compiled kernel maps memory, and at Linux's limit on a process's mappings XLA crashes.

The usual limit is 65,530, and a study or a batch takes about a thousand for each shape.
"""

import gc
from collections.abc import Callable
from pathlib import Path

import jax

_SHARE_OF_ROOM = 0.75


def _in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


class RoomForCode:
    """Called before a compilation, it drops all compiled code if most of the room is taken.

    What outlives that is no part of the room, or every later call would drop the code again.
    """

    def __init__(self, forget_programs: Callable[[], None]) -> None:
        self._forget_programs, self._kept = forget_programs, 0

    def __call__(self) -> None:
        try:
            limit, in_use = int(Path("/proc/sys/vm/max_map_count").read_text()), _in_use()
        except (OSError, ValueError):
            return
        self._kept = min(self._kept, in_use)
        if in_use - self._kept > _SHARE_OF_ROOM * (limit - self._kept):
            self._forget_programs()
            jax.clear_caches()
            gc.collect()
            self._kept = _in_use()
