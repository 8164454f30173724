"""The one table of `make bench`. Its rows may come from several processes."""

import json
import os
from pathlib import Path

KERNELS, _ROWS = "JAXSVI_CPU_KERNELS", "JAXSVI_BENCH_ROWS"
FOLDER = Path(__file__).parent.parent / "build"


def has_kernels():
    # Late, since the harness also runs beside a release that has no such module.
    from jaxsvi._backend.versions import compiles_whole_loops

    return compiles_whole_loops()


def begin():
    """Whether this process starts the table. Otherwise it adds to that of the one that ran it."""
    if _ROWS in os.environ:
        return False
    FOLDER.mkdir(exist_ok=True)
    os.environ[_ROWS] = str(FOLDER / "speed.jsonl")
    Path(os.environ[_ROWS]).write_text("")
    return True


def _time(seconds):
    unit, name = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{seconds / unit:.3g} {name}"


def add(work, contenders):
    """Each contender has its seconds for one item, and those of its first call."""
    print(f"\n{work}\n{'':44}{'each':>11}{'ratio':>8}{'first call':>12}")
    unit = next(iter(contenders.values()))[0]
    for name, (each, first) in contenders.items():
        print(f"{name:44}{_time(each):>11}{each / unit:8.3g}{_time(first):>12}", flush=True)
        with open(os.environ.get(_ROWS, os.devnull), "a") as rows:
            print(json.dumps([work, name, has_kernels(), each, each / unit, first]), file=rows)


def write(machine):
    rows = {}
    for line in Path(os.environ[_ROWS]).read_text().splitlines():
        work, name, with_kernels, each, ratio, first = json.loads(line)
        cells = rows.setdefault((work, name), [""] * 5)
        if with_kernels:
            cells[:3] = _time(each), f"{ratio:.3g}", _time(first)
        else:
            cells[3:] = _time(each), f"{ratio:.3g}"
    head = ["Work", "Contender", "Each", "Ratio", "First call", "Each, without kernels", "Ratio"]
    lines = [head, ["---"] * len(head), *([*key, *cells] for key, cells in rows.items())]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    (FOLDER / "speed.md").write_text(f"{machine}\n\n{text}", encoding="utf-8")
    print("\nThe table is in build/speed.md.")
