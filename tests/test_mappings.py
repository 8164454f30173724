"""A process that is close to Linux's limit on memory mappings goes on compiling."""

from pathlib import Path

import pytest

from tests.helpers import in_new_process

LIMIT = Path("/proc/sys/vm/max_map_count")
ROOM = 600
pytestmark = pytest.mark.skipif(
    not LIMIT.exists() or int(LIMIT.read_text()) > 100_000, reason="No limit is within reach."
)

CROWDED = """
import mmap, pathlib, sys, jax, numpy as np
from jaxsvi._backend import entry_point

def in_use():
    return pathlib.Path("/proc/self/maps").read_bytes().count(b"\\n")

def many_kernels(x):
    return [x[k:] + 1 for k in range(40)]

entry_point()(many_kernels)(np.ones(40))
crowd = [mmap.mmap(-1, 1) for _ in range(int(sys.argv[1]) - in_use())]
"""


def in_a_crowded_process(code):
    return in_new_process(CROWDED + code, str(int(LIMIT.read_text()) - ROOM))


@pytest.mark.slow
def test_more_programs_than_there_is_room_for_all_run(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # The suite's own put all of a program's kernels together.
    code = """
call = entry_point()(many_kernels)
for size in range(41, 53):
    before = in_use()
    assert np.asarray(call(np.zeros(size))[0]).sum() == size
    print(in_use() - before)
"""
    added = list(map(int, in_a_crowded_process(code)))
    if len(added) * max(added) < 2 * ROOM:
        pytest.skip("This XLA maps too little to fill the room.")
    assert sum(added) < ROOM


def test_mappings_that_cannot_be_freed_do_not_make_every_call_compile():
    code = """
call = entry_point()(lambda x: print("traced") or x + 1)
for size in (2, 3, 4, 5) * 3:
    call(np.zeros(size))
"""
    # The first shape is dropped with the rest, once.
    assert len(in_a_crowded_process(code)) == 5
