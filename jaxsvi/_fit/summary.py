"""A fit as tables and notes, in text, HTML and pandas."""

import dataclasses
import html
from functools import reduce
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvi._backend import for_each_replicate
from jaxsvi._data.labels import Names
from jaxsvi._fit import queries
from jaxsvi._fit.notes import failure_note, nonlinearity_note, unknown_noise_note
from jaxsvi._fit.padding import padded_fit
from jaxsvi._fit.quantities import FitQuantity
from jaxsvi._fit.queries import Freedom
from jaxsvi._inference.checks.nonlinearity import Nonlinearity
from jaxsvi._inference.checks.regularity import Regularity, regularity
from jaxsvi._inference.estimate import Estimate, Interval, is_kinked, noisy_constraints
from jaxsvi._inference.intervals.cell_by_cell.methods import Robust
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.kinks import (
    NEAR,
    EstimatedConstraints,
    estimated_constraints,
    kink_distances,
)
from jaxsvi._linalg import epsilon
from jaxsvi._sets.writing import rows_as_text
from jaxsvi._solvers.solution import PerConstraint
from jaxsvi._status import Status
from jaxsvi._tables import Table
from jaxsvi._types import HostOrDevice, Numbers

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_REPLICATES = 3
_OF_REAL_ENDS = (
    "Each end is the solution at the noise that would lead there. Coverage is simulated."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Tables and notes. It prints as text, and shows as HTML in a notebook."""

    title: str
    tables: list[Table]
    notes: list[str]
    _most_rows: int | None = None
    _prices: Table | None = None  # The shadow prices of the constraints that have names.
    _errors: np.ndarray | None = None  # The standard errors of the first table's rows.

    def _shown(self) -> list[Table]:
        tables = self.tables if self._prices is None else [*self.tables, self._prices]
        return [table.head(self._most_rows) for table in tables]

    def __repr__(self) -> str:
        tables = [table.text() for table in self._shown()]
        return "\n\n".join([self.title, *tables, "\n".join(self.notes)]).rstrip()

    def _repr_html_(self) -> str:
        tables = "".join(table.html() for table in self._shown())
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return f"<div><p><b>{html.escape(self.title)}</b></p>{tables}<ul>{notes}</ul></div>"

    def to_frame(self) -> "pd.DataFrame":
        """The first table as a pandas DataFrame, and then the named constraints' shadow prices."""
        first = self.tables[0]
        frame = (first if self._prices is None else first.followed_by(self._prices)).to_frame()
        if self._errors is not None:
            frame["standard_error"] = np.append(self._errors, [np.nan] * (len(frame) - len(first)))
        return frame


def estimate_table(names: tuple[str | int, ...], label: str, **columns: Numbers) -> Table:
    """A row for each name, and for each replicate if the columns are batched."""
    shape = np.shape(columns["estimate"])
    replicates = int(np.prod(shape[:-1]))
    labels: dict[str, Any] = {label: names * replicates}
    if shape[:-1]:
        labels = {"replicate": np.repeat(np.arange(replicates), len(names)), **labels}
    return Table(labels | {key: np.ravel(value) for key, value in columns.items()}, len(labels))


def freedom_note(degrees_of_freedom: Float[Array, "..."]) -> str:
    known = np.asarray(degrees_of_freedom)
    known = known[known > 0]
    span = dict.fromkeys(
        f"{round(float(end(known)), 1):.10g}" for end in (np.min, np.max) if known.size
    )
    return f"{' to '.join(span) or 'no'} degrees of freedom"


def _covariance_note(
    fit: Estimate, degrees_of_freedom: Float[Array, "..."], method: IntervalMethod
) -> str:
    freedom = freedom_note(degrees_of_freedom)
    if not method._is_cell_by_cell:
        return f"The intervals have {freedom}."
    if fit._jackknife is None:
        return f"The intervals take the covariance as given, with {freedom}."
    ok = np.asarray(fit.status) == 0
    count = " by ".join(f"{np.asarray(way.count)[ok].max():.0f}" for way in fit._jackknife.ways)
    return f"The intervals use the jackknife over {count} {fit._jackknife.kind}s, with {freedom}."


def _assemble(
    fit: Estimate,
    level: float,
    method: IntervalMethod,
    tables: list[Table],
    notes: list[str],
    freedom: Float[Array, "..."] | None,
) -> Summary:
    title = f"{100 * level:g}% {method.name} intervals from n = {fit.n} scenarios"
    if freedom is not None and np.any(np.asarray(fit.status) == 0):
        is_resolved = is_kinked(fit) and method._is_cell_by_cell
        guarantee = _OF_REAL_ENDS if is_resolved else method._guarantee
        notes = [*notes, _covariance_note(fit, freedom, method), *filter(None, [guarantee])]
    if fit._departure is not None and np.any(np.asarray(fit.status) == 0):
        notes = [*notes, nonlinearity_note(fit) or Nonlinearity.NONE.message]
    if warning := unknown_noise_note(fit):
        notes = [*notes, warning]
    if not fit.status.ndim:
        return Summary(title, tables, notes)
    shown = min(_SHOWN_REPLICATES, fit.status.size)
    title += f": the first {shown} of {fit.status.size} replicates"
    return Summary(title, tables[:1], notes, len(tables[0]) // fit.status.size * shown)


def _diagnostics(
    fit: Estimate, *, corrected: bool
) -> tuple[PerConstraint, PerConstraint, PerConstraint, EstimatedConstraints, Array, Array]:
    """All that the tables show beside the intervals, in one compilation."""
    distances = kink_distances(fit).of_set
    states = fit.active, fit.multipliers, distances, estimated_constraints(fit)
    return *states, regularity(fit), queries.delta_method(fit, None, of="x", corrected=corrected)


def _interval_columns(
    target: FitQuantity, level: float, method: IntervalMethod
) -> tuple[Interval, dict[str, Array], Freedom]:
    """The intervals; and from the default method's search, a column of p-values too."""
    if not isinstance(method, Robust):
        interval, freedom = target.ask(queries.intervals, level, method, 1)
        return interval, {}, freedom
    p_value, interval, freedom = target.ask(queries.tests, np.zeros(target.shape), level)
    return interval, {"p_value": p_value}, freedom


def _variables_behind(target: FitQuantity, names: Names) -> Float[np.ndarray, "... m q"]:
    """The sign with which each estimate rests on each of the fit's variables.

    An estimate that sums several, one of which has its name, rests on that one alone. So a
    regression's intercept shows none of the slopes' bounds.
    """
    if target.report is None:
        return np.eye(len(names))
    signs = np.sign(np.asarray(target.report))
    is_namesake = np.equal.outer(np.array(names, object), np.array(target.fit.names, object))
    of_namesake = signs * is_namesake
    return np.where(of_namesake.any(axis=-1, keepdims=True), of_namesake, signs)


def _bound_columns(
    signs: Float[np.ndarray, "... m q"],
    active: PerConstraint,
    multipliers: PerConstraint,
    distance: PerConstraint,
) -> dict[str, np.ndarray]:
    """The columns about bounds. An estimate of several variables is "held" if all of them are."""

    def least(of_variables: HostOrDevice, among: np.ndarray, of_none: float | bool) -> np.ndarray:
        entries, mask = np.broadcast_arrays(of_variables[..., None, :], among)
        return np.min(entries, axis=-1, where=mask, initial=of_none)

    behind, rising, falling = signs != 0, signs > 0, signs < 0
    is_held, count = least(active.lower | active.upper, behind, True), behind.sum(axis=-1)
    at_lower = least(active.lower, rising, True) & least(active.upper, falling, True)
    at_upper = least(active.upper, rising, True) & least(active.lower, falling, True)
    states = [at_lower & at_upper, is_held & (count > 1), at_lower, at_upper]
    multiplier = least(multipliers.lower + multipliers.upper, behind, np.inf)
    return {
        "active": np.select(states, ["fixed", "held", "lower", "upper"], ""),
        "multiplier": np.where(count, multiplier, 0),
        "kink_distance": least(np.minimum(distance.lower, distance.upper), behind, np.inf),
    }


def _row_tables(
    fit: Estimate, active: PerConstraint, multipliers: PerConstraint, distance: PerConstraint
) -> list[Table]:
    """A table of the rows of a single replicate's set, if it has any."""
    rows = fit.S._row_labels()
    if not rows or fit.status.ndim:
        return []
    columns = {
        "row": rows,
        "limit": rows_as_text(fit.S, fit.names),
        "active": np.where(np.concatenate(active[2:]), "yes", ""),
        "multiplier": np.concatenate(multipliers[2:]),
        "kink_distance": np.concatenate(distance[2:]),
    }
    return [Table(columns, labels=2)]


def summarise(
    target: FitQuantity, x: Float[Array, "*batch m"], level: float, method: IntervalMethod
) -> Summary:
    """The summary of the estimates `x`, which are the values of `target`."""
    fit, names = target.fit, target.names or target.fit.names
    interval, tests, freedom = _interval_columns(target, level, method)
    diagnostics = for_each_replicate(
        _diagnostics, (padded_fit(fit),), corrected=method._is_cell_by_cell
    )
    active, multipliers, distance, estimated, verdict, covariance = jax.device_get(diagnostics)
    signs = _variables_behind(target, names)
    bounds = _bound_columns(signs, active, multipliers, distance)
    tables = [
        estimate_table(names, "variable", estimate=x, **interval._asdict(), **bounds, **tests),
        *_row_tables(fit, active, multipliers, distance),
        *_constraint_tables(fit, estimated),
    ]
    near = np.sum(np.concatenate([*distance, estimated.kink_distance], axis=-1) <= NEAR, axis=-1)
    notes = status_notes(fit.status, fit.steps, failure_note(fit))
    # The rank and Assumption 2 say nothing of estimates that are sums, as a lasso's are.
    if is_kinked(fit):
        notes.append("The estimate is exact for the sample, with the loss's kinks as they are.")
    elif names == fit.names or np.all(np.count_nonzero(signs, axis=-1) == 1):
        notes += _theory_notes(fit, verdict)
    summary = _assemble(fit, level, method, tables, notes + _kink_notes(fit, near, method), freedom)
    of_rows = (np.concatenate(part[2:], axis=-1) for part in (active, multipliers, distance))
    prices = []
    if fit.S._row_names:
        prices.append(_price_table(fit, level, method, "shadow_prices", fit.S._row_names, *of_rows))
    if named := fit._constraint_names:
        states = estimated.active, estimated.multiplier, estimated.kink_distance
        prices.append(_price_table(fit, level, method, "multipliers", named, *states))
    return dataclasses.replace(
        summary,
        _prices=reduce(Table.followed_by, prices) if prices else None,
        _errors=_standard_errors(target, np.asarray(covariance), freedom),
    )


def _standard_errors(target: FitQuantity, covariance: np.ndarray, freedom: Freedom) -> np.ndarray:
    """An estimate has none if constraints hold it, or if the data cannot show its noise."""
    report = np.eye(target.shape[0]) if target.report is None else np.asarray(target.report)
    variances, terms = (
        np.sum(rows @ matrix * rows, axis=-1)
        for rows, matrix in ((report, covariance), (np.abs(report), np.abs(covariance)))
    )
    is_known = True if freedom is None else np.asarray(freedom) > 0
    has_one = is_known & (variances > 64 * epsilon(covariance) * terms)
    return np.sqrt(np.where(has_one, variances, np.nan)).ravel()


def _price_table(
    fit: Estimate,
    level: float,
    method: IntervalMethod,
    of: str,
    names: Names,
    *states: HostOrDevice,
) -> Table:
    """The constraints of one kind that have names, in the columns of the variables."""
    interval, tests, _ = _interval_columns(FitQuantity.of(fit, of, None), level, method)
    active, multiplier, distance = states
    columns = {"estimate": multiplier, **interval._asdict(), "active": np.where(active, "yes", "")}
    columns |= {"multiplier": multiplier, "kink_distance": distance, **tests}
    named = np.flatnonzero(names)
    columns = {key: np.asarray(column)[..., named] for key, column in columns.items()}
    return estimate_table(tuple(filter(None, names)), "shadow price", **columns)


def _constraint_tables(fit: Estimate, estimated: EstimatedConstraints) -> list[Table]:
    """A table of a single replicate's estimated constraints, if it has any."""
    names = fit._constraint_labels
    if not names or fit.status.ndim:
        return []
    columns = {name: np.asarray(column) for name, column in estimated._asdict().items()}
    active = np.where(columns.pop("active"), "yes", "")
    return [Table({"constraint": names, "active": active, **columns})]


def status_notes(codes: Int[Array, "..."], steps: Int[Array, "..."], detail: str = "") -> list[str]:
    """Say how the solves ended. `detail` follows the message of a single failure."""
    status = np.asarray(codes)
    if status.ndim:
        counts = np.bincount(status.ravel(), minlength=len(Status))
        return [f"{s.name} in {counts[s]} replicates: {s.message}" for s in Status if counts[s]]
    if status == Status.OK:
        return [f"Converged in {int(steps)} steps."]
    failure = Status(int(status))
    return [f"Failed ({failure.name}). {failure.message} {detail}".strip()]


def _theory_notes(fit: Estimate, verdict: np.ndarray) -> list[str]:
    ok, rank, q = np.asarray(fit.status) == 0, np.asarray(fit.rank), fit.x.shape[-1]
    if any(fit._constraint_counts):
        q += np.sum(np.asarray(noisy_constraints(fit)), axis=-1)
    if ok.ndim:
        return [
            f"The covariance is singular in {np.sum(ok & (rank < q))} replicates.",
            f"Assumption 2 is established in {np.sum(verdict <= Regularity.COHERENT)}.",
        ]
    if not ok:
        return []
    return [
        f"The covariance has full rank, {q}."
        if rank == q
        else f"The covariance is singular: rank {rank} of {q}.",
        f"Assumption 2 {Regularity(int(verdict)).message}.",
    ]


def _kink_notes(fit: Estimate, near: np.ndarray, method: IntervalMethod) -> list[str]:
    if fit.status.ndim:
        return [f"A constraint is near a kink in {np.sum(near > 0)}."]
    ending = f"; {method._near_kinks}." if near and method._near_kinks else "."
    note = f"Constraints within {NEAR} standard errors of a kink: {near}{ending}"
    return [note] if np.asarray(fit.status) == 0 else []
