"""What a formula adds to constraints: levels by name, and monotone or convex terms."""

import re
from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsvi._data.cells import spells_number
from jaxsvi._data.labels import Names, nearest_names
from jaxsvi._sets.parsing import Level, Vocabulary
from jaxsvi.models._formula import Formula, as_evaluated

if TYPE_CHECKING:
    from formulaic import ModelSpec


def _bare(expression: object) -> str:
    return re.sub(r"[\s`]", "", str(expression))


def _main_effects(spec: "ModelSpec") -> dict[Any, np.ndarray]:
    """For each factor that is a term by itself, the rows that pick its coefficients."""
    unit = np.eye(len(spec.column_names))
    return {t.factors[0]: unit[own] for t, own in spec.term_indices.items() if len(t.factors) == 1}


def _effects(spec: "ModelSpec", factor: Any, picked: np.ndarray) -> np.ndarray:
    """A row for each level, whatever the contrasts are."""
    state = spec.factor_contrasts[factor]
    coding = state.get_coding_matrix(reduced_rank=len(picked) < len(state.levels))
    return np.asarray(coding, float) @ picked


def _spellings(stems: set[str], level: object) -> Iterator[str]:
    yield from (f"{stem}[{level}]" for stem in sorted(stems))
    if isinstance(level, str) and re.search(r"\w", level) and not spells_number(level):
        yield level


def _levels(formula: Formula, spec: "ModelSpec") -> dict[str, Level]:
    found: dict[str, Level] = {}
    for factor, picked in _main_effects(spec).items():
        if factor not in spec.factor_contrasts:
            continue
        levels = spec.factor_contrasts[factor].levels
        relative_to = str(factor) if len(picked) < len(levels) else None
        columns = set(map(str, spec.factor_variables[factor])) & set(formula.variables)
        stems = {str(factor), *columns}
        interacts = sum(factor in term.factors for term in spec.terms) > 1
        for level, row in zip(levels, _effects(spec, factor, picked), strict=True):
            for name in _spellings(stems, level):
                objection = "is in an interaction, and so has no one effect" if interacts else ""
                if name in found:
                    objection = f"is in several factors. Write such as {factor}[{level}]"
                found[name] = Level(row, relative_to, objection)
    return found


def _positions(formula: Formula, factor: Any, variable: str, levels: list) -> np.ndarray:
    if all(isinstance(level, Real | np.bool_) for level in levels):
        return np.array(levels, float)
    is_ordered = variable in formula.ordered
    if not (is_ordered or "levels=" in _bare(factor) or levels != sorted(levels)):
        raise ValueError(
            f"The levels of {variable!r} have no order but the alphabet's, {levels}. Write "
            f"C({variable}, levels=[...]) in the formula, or use an ordered categorical."
        )
    return np.arange(len(levels), dtype=float)


def _control_points(knots: list[float], picked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A spline is monotone or convex if the polygon through these is."""
    degree = knots.count(knots[0]) - 1
    count = len(knots) - degree - 1
    if count - len(picked) not in (0, 1) or knots.count(knots[-1]) != degree + 1 or not degree:
        raise ValueError(
            "A spline with a shape needs a degree of at least 1, and no knot on its ends. With "
            "many tied values, lower `df` or give the `knots`."
        )
    places = np.convolve(np.sort(knots)[1:-1], np.ones(degree), "valid") / degree
    return places, np.pad(picked, ((count - len(picked), 0), (0, 0)))


def _knots(spec: "ModelSpec", factor: Any, kind: str) -> list[float]:
    if not _bare(factor).startswith("bs("):
        raise ValueError(f"Of the bases, only bs() can be given a shape, and not {factor}.")
    beyond = "extend|zero" if kind in ("increasing", "decreasing") else "extend|zero|clip"
    if re.search(rf"""["']({beyond})["']""", str(factor)):
        raise ValueError(
            f"Beyond its range, {factor} would not stay {kind}. In place of `extrapolation`, "
            "widen that range with `lower_bound` and `upper_bound`."
        )
    states = {_bare(call): state for call, state in spec.transform_state.items()}
    return list(states[_bare(as_evaluated(str(factor)))]["knots"])


def _polygon(
    formula: Formula, spec: "ModelSpec", kind: str, variable: str
) -> tuple[np.ndarray, np.ndarray]:
    """Places along the variable, and a row for the curve's height at each."""
    name, effects = re.escape(_bare(variable)), _main_effects(spec)
    own = [f for f in effects if re.fullmatch(rf"{name}|(bs|C)\({name}(,.*)?\)", _bare(f))]
    columns = {str(v) for f in own for v in spec.factor_variables[f]} & set(formula.variables)
    uses = spec.term_variables.items()
    terms = [str(term) for term, names in uses if set(map(str, names)) & (columns or {variable})]
    if not terms and not own:
        raise ValueError(
            f"The formula has no predictor {variable!r}. "
            f"{nearest_names(variable, formula.variables)}"
        )
    if len(own) != 1 or len(terms) > 1:
        raise ValueError(
            f"To be given a shape, {variable!r} must be in one term alone: itself, C({variable}) "
            f"or bs({variable}, ...). The formula has {', '.join(terms)}. A transform is "
            f"named in full, as in increasing(np.log({variable}))."
        )
    (factor,), picked = own, effects[own[0]]
    if factor in spec.factor_contrasts:
        levels = list(spec.factor_contrasts[factor].levels)
        return _positions(formula, factor, variable, levels), _effects(spec, factor, picked)
    if _bare(factor) == _bare(variable) and len(picked) == 1:
        return np.arange(2.0), np.vstack([0 * picked, picked])
    return _control_points(_knots(spec, factor, kind), picked)


def _shape(formula: Formula, spec: "ModelSpec", kind: str, variable: str) -> np.ndarray:
    places, heights = _polygon(formula, spec, kind, variable.strip().strip("`"))
    order = np.argsort(places, kind="stable")
    rows, steps = np.diff(heights[order], axis=0), np.diff(places[order])[:, None]
    if kind in ("convex", "concave"):
        rows = (rows[1:] * steps[:-1] - rows[:-1] * steps[1:]) / (steps[1:] + steps[:-1])
    return -rows if kind in ("increasing", "convex") else rows


def vocabulary(formula: Formula, names: Names) -> Vocabulary:
    spec = formula.spec
    # An intercept that effects have absorbed has a column, but no coefficient.
    own = slice(-len(names), None)
    levels = _levels(formula, spec)
    return Vocabulary(
        names,
        {name: level._replace(row=level.row[own]) for name, level in levels.items()},
        lambda kind, variable: _shape(formula, spec, kind, variable)[:, own],
    )
