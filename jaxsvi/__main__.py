"""Reproduce the worked case and the coverage study of Shu Lu's paper."""

import argparse
import contextlib
import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from jaxsvi import _paper
from jaxsvi._settings import use_all_cores
from jaxsvi._study.run import MOST_REPLICATES


def _integer(least: int, most: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be from {least} to {most:,}")
        return int(text)

    return integer


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxsvi", description=__doc__)
    add = parser.add_argument
    add(
        "--example",
        choices=["all", *_paper.EXAMPLES],
        default="all",
        help="the model (default: all)",
    )
    add("--n", type=_integer(2, 10**8), help="scenarios in a replicate (default: the paper's)")
    add(
        "--replicates",
        type=_integer(1, MOST_REPLICATES),
        default=20_000,
        help="for each setting (default: 20000)",
    )
    add("--seed", type=_integer(0, 2**63 - 1), default=0, help="the random seed (default: 0)")
    add("--figures", type=Path, metavar="FOLDER", help="save the figures here (needs Matplotlib)")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.figures:
        if not importlib.util.find_spec("matplotlib"):
            parser.error("--figures needs Matplotlib: run `pip install matplotlib`")
        try:
            options.figures.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"--figures: {error}")
    jax.config.update("jax_enable_x64", True)
    # A caller that has already started JAX keeps the devices that it has.
    with contextlib.suppress(RuntimeError):
        use_all_cores()

    chosen = [(name, n) for name, n in _paper.PUBLISHED if options.example in ("all", name)]
    settings = dict.fromkeys(_paper.Setting(name, options.n or n) for name, n in chosen)
    print(_paper.worked_report(), flush=True)
    try:
        studies = _paper.run(list(settings), options.replicates, options.seed)
    except MemoryError as error:
        parser.error(str(error))
    for setting, study in studies.items():
        print(f"\n{_paper.coverage_report(setting, study)}", flush=True)
    if options.figures:
        _paper.save_figures(options.figures, studies, options.seed)
        print(f"\nSaved the figures in {options.figures}.")


if __name__ == "__main__":
    main()
