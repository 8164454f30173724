"""The result of a coverage study, and its file."""

import dataclasses
import json
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsvi._status import Status
from jaxsvi._study import archive
from jaxsvi._study.tally import REGIONS
from jaxsvi._tables import Table, require_pandas
from jaxsvi._trees import record, static

if TYPE_CHECKING:
    import pandas as pd

# Raise this when the robust intervals change, so that no checkpoint mixes two kinds of them.
ROBUST_VERSION = 3
SCORE_VERSION = 2  # Likewise for the score region, where its critical value is not Hotelling's.


@record
class Study:
    """How often each method covered the truth. A failed replicate counts as a miss.

    The dictionaries have a key for each of `methods`. Their arrays have an axis of `levels` and,
    for intervals, one of coordinates; simultaneous coverage is joint, and has no such axis.

    Attributes:
        n: The scenarios in a replicate.
        replicates: How many were run.
        levels: The confidence levels.
        methods: The names of the regions and intervals.
        truth: z0.

    Examples:
        >>> study = small_study()
        >>> study.methods, study.failures
        (('ellipsoid', 'score', 'wald_z', 'wald_z_simultaneous'), {})
    """

    n: int = static()
    replicates: int = static()
    levels: tuple[float, ...] = static()
    methods: tuple[str, ...] = static()
    truth: np.ndarray
    _sums: dict[str, np.ndarray]
    _settings: str = static()  # What a checkpoint must match, as JSON.
    _probe: np.ndarray  # The results of the first replicates, which it must match too.

    @property
    def _has_earlier_robust_intervals(self) -> bool:
        has_robust = any(name.startswith("robust") for name in self.methods)
        return has_robust and json.loads(self._settings).get("robust", 1) < ROBUST_VERSION

    def _part(self, kind: str) -> dict[str, np.ndarray]:
        names = (name for name in self.methods if f"{kind}.{name}" in self._sums)
        return {name: self._sums[f"{kind}.{name}"] for name in names}

    def _average(self, kind: str) -> dict[str, np.ndarray]:
        counts = {name: np.where(a > 0, a, np.nan) for name, a in self._part("finite").items()}
        return {name: total / counts[name] for name, total in self._part(kind).items()}

    @property
    def unbounded(self) -> dict[str, np.ndarray]:
        """How many replicates succeeded but had no finite interval. The averages leave them out."""
        solved = self._sums["status"][Status.OK]
        return {name: solved - count for name, count in self._part("finite").items()}

    @property
    def coverage(self) -> dict[str, np.ndarray]:
        """The share of replicates that held the truth."""
        return {name: hits / self.replicates for name, hits in self._part("hits").items()}

    @property
    def error(self) -> dict[str, np.ndarray]:
        """The Monte Carlo standard error of each coverage."""
        return {name: self._error_of(p) for name, p in self.coverage.items()}

    @property
    def low(self) -> dict[str, np.ndarray]:
        """The average lower ends, over the finite intervals."""
        return self._average("low")

    @property
    def high(self) -> dict[str, np.ndarray]:
        """The average upper ends, over the finite intervals."""
        return self._average("high")

    @property
    def width(self) -> dict[str, np.ndarray]:
        """The average widths, over the finite intervals."""
        return {name: high - self.low[name] for name, high in self.high.items()}

    @property
    def power(self) -> dict[str, np.ndarray]:
        """The share of replicates whose interval left out the `null`, if the study had one."""
        return {name: count / self.replicates for name, count in self._part("rejections").items()}

    @property
    def statistics(self) -> dict[str, np.ndarray]:
        """Each region's statistic at the truth in the first 2,000 replicates. NaN if failed."""
        return {name: values[: self.replicates] for name, values in self._part("statistic").items()}

    @property
    def rank(self) -> int:
        """The usual rank of Σ, which is the degrees of freedom of the statistics' χ² limit."""
        return int(np.median(self._sums["statistic.rank"][: self.replicates]))

    @property
    def failures(self) -> dict[Status, int]:
        """How many replicates ended with each status other than `OK`."""
        return {s: int(self._sums["status"][s]) for s in Status if s and self._sums["status"][s]}

    def _worst(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        """At each level, the coverage of the worst coordinate, and its Monte Carlo error."""
        hits = self._sums[f"hits.{method}"].reshape(len(self.levels), -1)
        coverage = hits.min(axis=1) / self.replicates
        return coverage, self._error_of(coverage)

    def _error_of(self, coverage: np.ndarray) -> np.ndarray:
        return np.sqrt(coverage * (1 - coverage) / self.replicates)

    def _listed_failures(self) -> str:
        return ", ".join(f"{s.name} {count}" for s, count in self.failures.items()) or "none"

    def _table(self) -> Table:
        rows = []
        for name, coverage in self.coverage.items():
            worst, widths = self._worst(name), self.width.get(name)
            for k, level in enumerate(self.levels):
                width = "" if widths is None else widths[k].mean()
                shown = [f"{part[k]:.4f}" for part in worst]
                highest = f"{coverage[k].max():.4f}" if coverage.ndim == 2 else ""
                power = f"{self.power[name][k].max():.4f}" if name in self.power else ""
                rows.append((name, level, *shown, highest, width, power))
        header = ("method", "level", "coverage", "error", "highest", "mean width", "power")
        columns = dict(zip(header, zip(*rows, strict=True), strict=True))
        return Table({name: columns[name] for name in header if self.power or name != "power"})

    def _notes(self) -> tuple[str, str]:
        unbounded = max((int(count.max()) for count in self.unbounded.values()), default=0)
        earlier = " Its robust intervals are an earlier release's."
        return (
            f"Coverage in {self.replicates:,} replicates of n = {self.n}",
            "Individual intervals show their worst coordinate"
            + (", and their greatest power. " if self.power else ". ")
            + f"Failures: {self._listed_failures()}."
            + (f" Widths leave out up to {unbounded} infinite intervals." if unbounded else "")
            + (earlier if self._has_earlier_robust_intervals else ""),
        )

    def __repr__(self) -> str:
        title, note = self._notes()
        return f"{title}\n{self._table().text()}\n{note}"

    def _repr_html_(self) -> str:
        title, note = self._notes()
        return f"<p><b>{title}</b></p>{self._table().html()}<p>{note}</p>"

    def to_frame(self) -> "pd.DataFrame":
        """Give the results to pandas.

        Returns:
            A DataFrame with a row for each method, level and, for intervals, coordinate. A study
            with a `null` has a column `power` too.

        Examples:
            >>> small_study().to_frame().columns.tolist()
            ['method', 'level', 'coordinate', 'coverage', 'error', 'low', 'high']
        """
        rows, nothing = [], np.full((len(self.levels), 1), np.nan)
        for name in self.methods:
            ends = [side.get(name, nothing) for side in (self.low, self.high)]
            if self.power:
                ends.append(self.power.get(name, nothing).reshape(len(self.levels), -1))
            rates = [
                rate[name].reshape(len(self.levels), -1) for rate in (self.coverage, self.error)
            ]
            columns = np.broadcast_arrays(*rates, *ends)
            for k, j in np.ndindex(columns[0].shape):
                coordinate = j if name in self.low else None
                rows.append((name, self.levels[k], coordinate, *(c[k, j] for c in columns)))
        header = ["method", "level", "coordinate", "coverage", "error", "low", "high"]
        header += ["power"] * bool(self.power)
        return require_pandas().DataFrame(rows, columns=header).astype({"coordinate": "Int64"})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive, with no pickle. The old file stays whole until the new one is.

        Args:
            path: The file. A symbolic link is written through.

        Examples:
            >>> small_study().save("study.npz")
        """
        archive.write(path, *self._as_stored())

    def _as_stored(self) -> tuple[dict[str, Any], archive.Sums]:
        static_fields = (f.name for f in dataclasses.fields(self) if f.metadata.get("static"))
        header = {name.lstrip("_"): getattr(self, name) for name in static_fields}
        return header, {"truth": self.truth, "probe": self._probe, **self._sums}

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Study":
        """Read a saved study, or the part of one that a checkpoint holds.

        Args:
            path: A file of any format version so far. Damage raises a `ValueError`.

        Returns:
            The study.

        Examples:
            >>> small_study().save("study.npz")
            >>> svi.Study.load("study.npz").replicates
            8
        """
        header, arrays = archive.read(path)
        if "points" in header:
            raise ValueError(
                f"{path} holds a grid, which `GridStudy.load` opens. It is left as it is."
            )
        return Study._from_stored(path, header, arrays)

    @staticmethod
    def _from_stored(
        path: str | os.PathLike[str], header: dict[str, Any], arrays: archive.Sums
    ) -> "Study":
        missing = {"n", "replicates", "levels", "methods", "settings"} - set(header)
        missing |= _array_names(header.get("methods", ())) - set(arrays)
        if missing:
            raise archive.damaged(path, f"it lacks {', '.join(sorted(missing))}")
        # Statuses that were added since have no count. The probe ends with the same counts.
        added = (0, max(len(Status) - len(arrays["status"]), 0))
        arrays |= {name: np.pad(arrays[name], added) for name in ("status", "probe")}
        return Study(
            n=header["n"],
            replicates=header["replicates"],
            levels=tuple(header["levels"]),
            methods=tuple(header["methods"]),
            truth=arrays.pop("truth"),
            _probe=arrays.pop("probe"),
            _sums=arrays,
            _settings=header["settings"],
        )


def _array_names(methods: Iterable[str]) -> set[str]:
    """The arrays that must be there. Damage can hide one, and version 1 has no checksum."""
    names = {"truth", "probe", "status", "statistic.rank"}
    for method in methods:
        kinds = ("statistic",) if method in REGIONS else ("finite", "low", "high")
        names |= {f"{kind}.{method}" for kind in ("hits", *kinds)}
    return names
