"""`study_grid`: a study at each combination of some settings."""

import inspect
import itertools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxsvi._arguments import require_function
from jaxsvi._data.labels import nearest_names
from jaxsvi._study.checkpoint import needs_saving, stored_at
from jaxsvi._study.grid_study import COLUMNS, GridStudy, labelled
from jaxsvi._study.methods import StudyMethod
from jaxsvi._study.run import Run, prepare, run_all
from jaxsvi._study.study import Study
from jaxsvi._study.sums import without_a_set_mesh

_PARAMETERS = inspect.signature(prepare).parameters
_ARGUMENTS = [name for name in _PARAMETERS if not name.startswith("_")]
_NEEDED = [name for name in _ARGUMENTS if _PARAMETERS[name].default is inspect.Parameter.empty]


def _points(make: Callable[..., Any], grid: Any) -> list[dict[str, Any]]:
    """Every combination. The last name changes fastest."""
    require_function("make", make)
    if not isinstance(grid, Mapping):
        raise TypeError(f'`grid` must be a dict of lists, such as {{"n": [20, 50]}}, not {grid!r}.')
    if not grid:
        raise ValueError('`grid` is empty. Give it a name and its values, as in {"n": [20, 50]}.')
    axes, signature = {}, inspect.signature(make)
    for name, values in grid.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise TypeError(f"`grid` must have a list of values for {name!r}, not {values!r}.")
        axes[name] = list(values)
        if not axes[name]:
            raise ValueError(f"`grid` is empty, since it has no value for {name!r}.")
        labels = [labelled({name: value})[name] for value in axes[name]]
        for label in (label for k, label in enumerate(labels) if label in labels[:k]):
            raise ValueError(
                f"`grid` has two values of {name!r} that its table would show as {label!r}. "
                "List names that differ, and look the values up in `make`."
            )
        if name in COLUMNS:
            raise ValueError(f"`grid` has the name {name!r}, which its table needs. Use another.")
        try:
            signature.bind_partial(**{name: None})
        except TypeError:
            known = list(signature.parameters)
            nearest = nearest_names(str(name), known) if known else "It takes nothing."
            raise ValueError(
                f"`grid` has {name!r}, which `make` does not take. {nearest}"
            ) from None
    try:
        signature.bind(**axes)
    except TypeError as error:
        raise ValueError(f"`make` cannot be called with the names of `grid`: {error}.") from None
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _require_known(who: str, arguments: Mapping[str, Any]) -> None:
    for name in arguments.keys() - set(_ARGUMENTS):
        raise ValueError(
            f"{who} {name!r}, which is not an argument of one point's study. "
            + nearest_names(str(name), _ARGUMENTS)
        )


def _prepared(make: Callable[..., Any], point: dict[str, Any], shared: dict[str, Any]) -> Run:
    try:
        own = make(**point)
        if not isinstance(own, Mapping):
            raise TypeError(f"`make` must return a dict of `coverage_study`'s arguments: {own!r}.")
        _require_known("`make` returned", own)
        arguments = (
            shared | {name: point[name] for name in point.keys() & {"n", "null"}} | dict(own)
        )
        if missing := [name for name in _NEEDED if name not in arguments]:
            raise ValueError(f"`make` must also return {', '.join(map(repr, missing))}.")
        return prepare(**arguments, _with_spreads=True)
    except Exception as error:
        error.add_note(f"This was at the grid's point {labelled(point)}.")
        raise


def _resumed(path: Path, points: list[dict[str, Any]], runs: list[Run]) -> list[Study | None]:
    """Check each study that was begun, before anything is written."""
    stored = stored_at(path, GridStudy.load)
    if stored is None:
        return [None] * len(runs)
    if [list(p.items()) for p in stored.points] != [list(labelled(p).items()) for p in points]:
        raise ValueError(
            f"The checkpoint {path} is from another grid, whose {len(stored.points)} points start "
            f"with {stored.points[0]}. It is left as it is. Use another path, or delete it."
        )
    studies = [run.resumed(study, path) for run, study in zip(runs, stored.studies, strict=False)]
    if any(map(needs_saving, stored.studies, studies)):
        GridStudy(points, studies).save(path)
    return [*studies, *[None] * (len(runs) - len(studies))]


@without_a_set_mesh
def study_grid(
    key: PRNGKeyArray,
    make: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Iterable[Any]],
    *,
    replicates: int,
    methods: Sequence[StudyMethod] = ("wald_x", "robust_x"),
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 30.0,
    progress: bool | None = None,
    **shared: Any,
) -> GridStudy:
    """Run a `coverage_study` at every combination of some settings, such as truths and sizes.

    Each point's study equals `coverage_study(key, **make(**point), ...)`. So all have the same
    draws, which makes their differences steadier. Points that differ only in numbers share one
    compilation, unless those set a shape or are used within a loop or a `jit` of your own.

    Args:
        key: A JAX random key.
        make: It takes a point by keywords, and returns a dict of `coverage_study`'s arguments. They
            override those given here. An `n` or a `null` of the grid need not be repeated.
        grid: A list of values for each name.
        replicates: How many to draw at each point.
        methods: As in `coverage_study`. By default, the default intervals for x and Wald's.
        checkpoint, checkpoint_seconds, progress: As there, for the whole grid.
        shared: Any other arguments of `coverage_study`, such as `levels` or `null`.

    Returns:
        The `GridStudy`.

    Examples:
        >>> def make(shift, n):
        ...     sampler = lambda key, n: shift + jax.random.normal(key, (n, 2))
        ...     return {"problem": means, "sampler": sampler, "truth": [shift, shift]}
        >>> grid = {"shift": [-0.5, 0, 0.5], "n": [10]}
        >>> len(svi.study_grid(jax.random.key(0), make, grid, replicates=8).to_frame())
        18
    """
    points = _points(make, grid)
    _require_known("`study_grid` was given", shared)
    shared |= {"key": key, "replicates": replicates, "methods": methods}
    runs = [_prepared(make, point, shared) for point in points]
    if checkpoint is None:
        return GridStudy(points, run_all(runs, [None] * len(runs), None, 0, progress))

    def save(now: list[Study | None]) -> None:
        GridStudy(points, [study for study in now if study]).save(path)

    begun = _resumed(path := Path(checkpoint), points, runs)
    return GridStudy(points, run_all(runs, begun, save, checkpoint_seconds, progress))
