"""The result of a grid of studies, and its file."""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsvi._arguments import require_count
from jaxsvi._study import archive
from jaxsvi._study.study import Study
from jaxsvi._tables import Table, require_pandas

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = (
    *("method", "level", "coverage", "error", "width", "width_error", "power", "power_error"),
    *("failures", "unbounded", "replicates"),
)
_MOST_SHOWN = 60


def _label(value: Any) -> Any:
    """A plain number or text, which is the same in another process."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if (
        value is None
        or isinstance(value, str | int)
        or (isinstance(value, float) and value == value)
    ):
        return value
    return getattr(value, "__name__", None) or re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def labelled(point: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _label(value) for name, value in point.items()}


def _share(shares: np.ndarray, replicates: int) -> tuple[float, float]:
    return float(shares), float(np.sqrt(shares * (1 - shares) / replicates))


def _rows_of(study: Study, coordinate: int | None) -> Iterator[tuple[Any, ...]]:
    """A row of `COLUMNS` for each method and level."""
    count, failures, nothing = study.replicates, sum(study.failures.values()), (np.nan, np.nan)
    widths, powers = study.width, study.power
    for name, coverage in study.coverage.items():
        size = widths[name].shape[1] if name in widths else None
        if coordinate is not None and size is not None and coordinate >= size:
            raise ValueError(f"`coordinate` must be below {size} for {name}, not {coordinate}.")
        own = slice(None) if coordinate is None else [coordinate]
        for k, level in enumerate(study.levels):

            def chosen(values: np.ndarray, k: int = k, own: Any = own) -> np.ndarray:
                return values[k, own] if values.ndim == 2 else values[k]

            width, power, unbounded = nothing, nothing, 0
            if size is not None:
                mean, finite = chosen(widths[name]).mean(), chosen(study._sums[f"finite.{name}"])
                squares = study._sums[f"squares.{name}"][k]
                square = squares[-1 if coordinate is None else coordinate]
                number = max(finite.mean(), 1)
                width = mean, np.sqrt(np.maximum(square / number - mean**2, 0) / number)
                unbounded = int(chosen(study.unbounded[name]).max())
            if name in powers:
                power = _share(chosen(powers[name]).max(), count)
            covered = _share(chosen(coverage).min(), count)
            yield name, level, *covered, *width, *power, failures, unbounded, count


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GridStudy:
    """The result of `study_grid`. It prints as its table.

    Attributes:
        points: A dict of each point's values. The grid's last name changes fastest. In a file, a
            value that is no number or text is kept as its name or its `repr`.
        studies: The `Study` of each point. A checkpoint has only those that were begun.

    Examples:
        >>> grid = small_grid()
        >>> grid.points, grid.studies[1].replicates
        ([{'shift': 0}, {'shift': 1}], 8)
    """

    points: list[dict[str, Any]]
    studies: list[Study]

    def _columns(self, coordinate: int | None = None) -> dict[str, tuple[Any, ...]]:
        coordinate = (
            None if coordinate is None else require_count("coordinate", coordinate, least=0)
        )
        rows = [
            (*labelled(point).values(), *row)
            for point, study in zip(self.points, self.studies, strict=False)
            for row in _rows_of(study, coordinate)
        ]
        return dict(zip((*self.points[0], *COLUMNS), zip(*rows, strict=True), strict=True))

    def _shown(self) -> tuple[Table, str]:
        columns = self._columns()
        hidden = ["width_error", "power_error", "replicates"]
        hidden += [name for name in ("power", "unbounded") if not np.nansum(columns[name])]
        shown = {name: column for name, column in columns.items() if name not in hidden}
        table = Table(shown, len(self.points[0]) + 1)
        note = "Intervals show their worst coverage, mean width and greatest power."
        more = f" These are {_MOST_SHOWN} of {len(table)} rows; `to_frame()` has all."
        return table.head(_MOST_SHOWN), note + more * (len(table) > _MOST_SHOWN)

    def __repr__(self) -> str:
        table, note = self._shown()
        return f"{table.text()}\n{note}"

    def _repr_html_(self) -> str:
        table, note = self._shown()
        return f"{table.html()}<p>{note}</p>"

    def to_frame(self, *, coordinate: int | None = None) -> "pd.DataFrame":
        """Give the results to pandas.

        Args:
            coordinate: The position of the variable to report. By default, a row has the worst
                coverage, the mean width and the greatest power over all of them.

        Returns:
            A DataFrame with a row for each point, method and level. After the grid's names, it has
            `method`, `level`, `coverage`, `width` and `power`, each of the last three with its
            Monte Carlo error. It counts `failures`, `unbounded` intervals and `replicates`.

        Examples:
            >>> small_grid().to_frame().columns.tolist()[:7]
            ['shift', 'method', 'level', 'coverage', 'error', 'width', 'width_error']
        """
        return require_pandas().DataFrame(self._columns(coordinate))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the studies to one file, as `Study.save` writes one.

        Args:
            path: The file.

        Examples:
            >>> small_grid().save("grid.npz")
        """
        stored = [study._as_stored() for study in self.studies]
        header = {"points": list(map(labelled, self.points)), "studies": [own for own, _ in stored]}
        arrays = {f"{k}:{name}": a for k, (_, own) in enumerate(stored) for name, a in own.items()}
        archive.write(path, header, arrays)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "GridStudy":
        """Read a saved grid, or the part of one that a checkpoint holds.

        Args:
            path: The file. Damage raises a `ValueError`.

        Returns:
            The grid.

        Examples:
            >>> small_grid().save("grid.npz")
            >>> svi.GridStudy.load("grid.npz").points
            [{'shift': 0}, {'shift': 1}]
        """
        header, arrays = archive.read(path)
        if "points" not in header:
            raise ValueError(
                f"{path} holds one study, which `Study.load` opens. It is left as it is."
            )
        parts: list[archive.Sums] = [{} for _ in header["studies"]]
        for name, array in arrays.items():
            number, _, own = name.partition(":")
            parts[int(number)][own] = array
        pairs = zip(header["studies"], parts, strict=True)
        return GridStudy(header["points"], [Study._from_stored(path, *pair) for pair in pairs])
