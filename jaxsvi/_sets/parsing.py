"""Linear constraints and targets written as text. They are parsed here, and never run as code."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxsvi._data.labels import Names, nearest_names, numbered
from jaxsvi._sets.base import Description, Set, joined_names
from jaxsvi._sets.box import Box
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._sets.tokens import SHAPE, SHAPES, Spellings, Token, tokens
from jaxsvi._trees import is_traced

Text: TypeAlias = str | Sequence[str] | Mapping[str, str]

_SIGNS = {"<=": 1, "≤": 1, ">=": -1, "≥": -1, "==": 0, "=": 0}
_SEPARATORS = (",", ";", "&", "and", "\n")
_DEEPEST = 100
_MOST_QUOTED = 80  # Characters of the text, in an error.
_IF_CONSTANT = {
    "constraint": "A comparison in it limits no variable.",
    "target": "It has no variable.",
}
_IF_NOT_LINEAR = {
    "constraint": "For such a limit, see `Problem(constraints=...)`.",
    "target": "Pass a function of x instead.",
}


class Level(NamedTuple):
    """A level of a factor, as a name for its effect."""

    row: np.ndarray
    relative_to: str | None  # The factor, if only differences of its effects have a meaning.
    objection: str = ""  # Why it cannot be used.


def _no_shapes(kind: str, variable: str) -> np.ndarray:
    raise ValueError(f"`{kind}({variable})` needs a formula. Otherwise write a chain: a <= b <= c.")


class Vocabulary(NamedTuple):
    """What a constraint may speak of."""

    names: Names
    levels: dict[str, Level] | None = None
    shape: Callable[[str, str], np.ndarray] = _no_shapes  # Gives rows that must not be positive.


class _Linear(NamedTuple):
    """An expression. Its coefficients are by a variable's position, or by a factor's name.

    That of a factor is the sum of those of its levels.
    """

    coefficients: dict[int | str, float]
    constant: float = 0

    @property
    def is_constant(self) -> bool:
        return not any(self.coefficients.values())

    def mapped(self, function: Callable[[float], float]) -> "_Linear":
        coefficients = {key: function(value) for key, value in self.coefficients.items()}
        return _Linear(coefficients, function(self.constant))

    @classmethod
    def total(cls, terms: Iterable[tuple[int, "_Linear"]]) -> "_Linear":
        """Add up terms, each of which comes with its sign."""
        coefficients: dict[int | str, float] = {}
        constant = 0.0
        for sign, term in terms:
            constant += sign * term.constant
            for key, value in term.coefficients.items():
                coefficients[key] = coefficients.get(key, 0) + sign * value
        return cls(coefficients, constant)


class _Row(NamedTuple):
    coefficients: dict[int, float]  # None of them is zero.
    limit: float
    is_equality: bool
    name: str = ""


class _Parser:
    def __init__(self, argument: str, words: Vocabulary, kind: str = "constraint") -> None:
        self.kind = kind
        self.argument, self.words, self.levels = argument, words, words.levels or {}
        self.known = [name for name in (*words.names, *self.levels) if name.strip()]
        self.spellings, self.counts = Spellings(self.known), Counter(words.names)
        self.positions = {name: j for j, name in enumerate(words.names)}

    def _begin(self, text: str) -> None:
        self.text, self.ahead, self.depth = text, list(tokens(text, self.spellings))[::-1], 0
        for token in reversed(self.ahead):
            self.reached = token.start
            if token.kind == "word":
                self._unknown(token.text)
            if token.kind == "stray":
                self.fail(f"{token.text!r} has no meaning in it. Put an unusual name in backticks.")

    def expression(self, text: str) -> _Row:
        """Read a target, whose constant is the negative of the row's limit."""
        self._begin(text)
        value = self._sum()
        if self.ahead[-1].kind != "end":
            self.fail(f"A target is one sum, which cannot go on with {self.ahead[-1].text}.")
        return self._row(value, False)

    def rows(self, text: str) -> Iterator[_Row]:
        self._begin(text)
        while not self.take("end"):
            if (call := self.take("shape")) and (shape := SHAPE.match(call.text)):
                for row in self.words.shape(shape[1], shape[2]):
                    yield _Row({int(j): row[j] for j in np.flatnonzero(row)}, 0, False)
            elif not self.take(*_SEPARATORS):
                yield from self._chain()

    def fail(self, cause: str) -> NoReturn:
        """Raise an error at this place.

        Of a long text, only the part that was reached is quoted.
        """
        first = max(min(self.reached - _MOST_QUOTED // 2, len(self.text) - _MOST_QUOTED), 0)
        last = first + _MOST_QUOTED
        part = "..." * (first > 0) + self.text[first:last] + "..." * (last < len(self.text))
        raise ValueError(f"`{self.argument}` has the {self.kind} {part!r}. {cause}")

    def _unknown(self, word: str) -> NoReturn:
        could_be_shape = word.endswith(")") and self.words.shape is not _no_shapes
        shapes = f" The shapes are {'(), '.join(SHAPES)}()." * could_be_shape
        word = word[:_MOST_QUOTED]
        self.fail(f"{word!r} is not a variable. {nearest_names(word, self.known)}{shapes}")

    def take(self, *kinds: str) -> Token | None:
        if self.ahead[-1].kind not in kinds:
            return None
        self.reached = self.ahead[-1].start
        return self.ahead.pop()

    def _named(self, name: str) -> _Linear:
        if self.counts[name] > 1:
            self.fail(f"It goes by name, but {name!r} is a duplicate label.")
        if name in self.positions:
            return _Linear({self.positions[name]: 1})
        if not (level := self.levels.get(name)):
            self._unknown(name)
        if level.objection:
            self.fail(f"The level {name!r} {level.objection}.")
        value = _Linear({int(j): level.row[j] for j in np.flatnonzero(level.row)})
        if level.relative_to:
            value.coefficients[level.relative_to] = 1
        return value

    def _atom(self) -> _Linear:
        token, self.depth = self.take("+", "-", "(", "number", "name"), self.depth + 1
        if not token:
            self.fail(f"A name or a number is wanted before {self.ahead[-1].text}.")
        if self.depth > _DEEPEST:
            self.fail("It is nested too deeply.")
        if token.kind == "(":
            value = self._sum()
            if not self.take(")"):
                self.fail("A bracket is not closed.")
        elif token.kind == "number":
            value = _Linear({}, float(token.text))
        elif token.kind == "name":
            value = self._named(token.text)
        else:
            value = _Linear.total([(1 if token.kind == "+" else -1, self._atom())])
        self.depth -= 1
        return value

    def _product(self) -> _Linear:
        value = self._atom()
        while operator := self.take("*", "/", "**"):
            other = self._atom()
            if operator.kind == "*" and value.is_constant:
                value, other = other, value
            if operator.kind == "**" or not other.is_constant:
                self.fail(f"It is not linear. {_IF_NOT_LINEAR[self.kind]}")
            number = np.float64(other.constant)
            value = value.mapped(number.__mul__ if operator.kind == "*" else number.__rtruediv__)
        return value

    def _sum(self) -> _Linear:
        terms = [(1, self._product())]
        while operator := self.take("+", "-"):
            terms.append((1 if operator.kind == "+" else -1, self._product()))
        return _Linear.total(terms)

    def _row(self, difference: _Linear, is_equality: bool) -> _Row:
        numbers = difference.coefficients
        if not all(map(math.isfinite, (difference.constant, *numbers.values()))):
            self.fail("A number in it is not finite.")
        largest = max(map(abs, numbers.values()), default=0)
        for factor, count in numbers.items():
            if isinstance(factor, str) and abs(count) > 1e-12 * largest:
                self.fail(
                    f"The levels of {factor} have effects only against each other. Compare two "
                    "of them, or drop the intercept with `0 +` in the formula."
                )
        row = {j: value for j, value in numbers.items() if isinstance(j, int) and value}
        if not row:
            self.fail(_IF_CONSTANT[self.kind])
        return _Row(row, -difference.constant, is_equality)

    def _chain(self) -> Iterator[_Row]:
        left, compared = self._sum(), False
        while operator := self.take(*_SIGNS):
            right, sign, compared = self._sum(), _SIGNS[operator.kind], True
            yield self._row(_Linear.total([(sign or 1, left), (-(sign or 1), right)]), not sign)
            left = right
        if strict := self.take("<", ">", "!="):
            self.fail(f"An estimate may lie on its limit, so write <= or >=, not {strict.text}.")
        if self.ahead[-1].kind not in ("end", *_SEPARATORS):
            self.fail(f"An operator, such as * or <=, is wanted before {self.ahead[-1].text}.")
        if not compared:
            self.fail("A part of it has none of <=, >= and ==. Decimals take a point.")


def _dense(rows: list[_Row], q: int) -> tuple[np.ndarray, np.ndarray]:
    matrix = np.zeros((len(rows), q))
    for entries, row in zip(matrix, rows, strict=True):
        entries[list(row.coefficients)] = list(row.coefficients.values())
    return matrix, np.array([row.limit for row in rows], float)


def is_text(value: object) -> bool:
    value = list(value.values()) if isinstance(value, Mapping) else value
    is_list = isinstance(value, list | tuple) and all(isinstance(part, str) for part in value)
    return isinstance(value, str) or is_list


def _rows_of(parser: _Parser, constraints: Any) -> Iterator[_Row]:
    if not isinstance(constraints, Mapping):
        for text in [constraints] if isinstance(constraints, str) else constraints:
            yield from parser.rows(text)
        return
    for name, text in constraints.items():
        rows = list(parser.rows(text))
        names = numbered(str(name), len(rows))
        yield from (row._replace(name=own) for row, own in zip(rows, names, strict=True))


def parse(
    argument: str, constraints: Any, words: Vocabulary
) -> tuple[Description, tuple[Names, Names]]:
    """Read constraints as a set, with the names of its inequalities and of its equalities.

    A comparison with one variable becomes its bound, unless it has a name.
    """
    if not is_text(constraints):
        raise TypeError(
            f'`{argument}` must be text such as "a >= 0", or a list or a dict of it, '
            f"not {constraints!r}."
        )
    q = len(words.names)
    with np.errstate(all="ignore"):
        found = list(_rows_of(_Parser(argument, words), constraints))
    lower, upper = np.full(q, -np.inf), np.full(q, np.inf)
    general: tuple[list[_Row], ...] = ([], [])
    for row in found:
        if row.name or len(row.coefficients) != 1:
            general[row.is_equality].append(row)
            continue
        ((j, weight),) = row.coefficients.items()
        if row.is_equality or weight < 0:
            lower[j] = max(lower[j], row.limit / weight + 0)
        if row.is_equality or weight > 0:
            upper[j] = min(upper[j], row.limit / weight + 0)
    _require_room(argument, words.names, lower, upper)
    (A, b), (A_eq, b_eq) = (_dense(rows, q) for rows in general)
    described = Description.of(lower=lower, upper=upper, A=A, b=b, A_eq=A_eq, b_eq=b_eq)
    return described, (tuple(r.name for r in general[0]), tuple(r.name for r in general[1]))


def parse_targets(
    argument: str, targets: Sequence[str], words: Vocabulary
) -> tuple[np.ndarray, np.ndarray]:
    """Read linear expressions, as the rows and constants of rows @ x + constants."""
    parser = _Parser(argument, words, "target")
    with np.errstate(all="ignore"):
        rows, limits = _dense([parser.expression(text) for text in targets], len(words.names))
    return rows, -limits


def _require_room(argument: str, names: Names, lower: Any, upper: Any) -> None:
    if not is_traced((lower, upper)) and np.any(lower > upper):
        j = int(np.argmax(lower > upper))
        raise ValueError(
            f"`{argument}` would have {names[j]!r} at least {lower[j]:g} and at most {upper[j]:g}."
        )


def as_set(described: Description, *row_names: tuple[Names, Names]) -> Set:
    """The set, whose rows are those of one or more parts with these names."""
    if not (len(described.b) or len(described.b_eq)):
        return Box(*described[:2])
    S = Polyhedron(**described.arguments())
    S._row_names = joined_names(*row_names)
    return S


def intersection(first: Description, second: Description, names: Names) -> Description:
    library = jnp if is_traced((first, second)) else np
    lower, upper = (
        library.maximum(first.lower, second.lower),
        library.minimum(first.upper, second.upper),
    )
    _require_room("constraints", names, lower, upper)
    rows = (library.concatenate(pair) for pair in zip(first[2:], second[2:], strict=True))
    return Description(lower, upper, *rows)


def constrained(S: Set, constraints: Text | None, names: Names) -> Set:
    """A model's own set, cut by the user's `constraints` on its variables."""
    if constraints is None:
        return S
    extra, row_names = parse("constraints", constraints, Vocabulary(names))
    return as_set(intersection(S._described(), extra, names), S._names_by_kind(), row_names)


def parse_constraints(constraints: Text, names: Sequence[Hashable]) -> Set:
    """Make a set from linear constraints that are written with the variables' names.

    Args:
        constraints: Such as "a >= 0", "a + 2 * b == 1" or "low <= mid <= high"; or a list of them;
            or a dict, whose keys name them. A name that could be misread goes in backticks.
        names: All the variables, in their order.

    Returns:
        A `Box` if there are only bounds, and otherwise a `Polyhedron`.

    Examples:
        >>> S = svi.parse_constraints("0 <= a <= b", ["a", "b"])
        >>> S.project([3.0, 1.0]).round(6).tolist()
        [2.0, 2.0]
    """
    if isinstance(names, str):
        raise ValueError(f"`names` must be a list, with a name for each variable: {names!r}.")
    return as_set(*parse("constraints", constraints, Vocabulary(tuple(map(str, names)))))
