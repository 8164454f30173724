"""Linear constraints written as text. They are parsed here, and never run as code."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, NoReturn, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxsvi._data.labels import Names, nearest_names
from jaxsvi._sets.base import Description, Set
from jaxsvi._sets.box import Box
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._trees import is_traced
from jaxsvi._types import Unchecked

Text: TypeAlias = str | Sequence[str]

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SYMBOL = re.compile(r"[<>=!]=|\*\*|[-+*/()<>=≤≥,;&\n]|and\b")
_SHAPES = ("increasing", "decreasing", "convex", "concave")
_SHAPE = re.compile(rf"({'|'.join(_SHAPES)})\s*\(((`.*?`|\(.*?\)|[^()`])*)\)")
_WORD = re.compile(r"[\w.]+(\(.*?\))?(\[.*?\])?")
_SIGNS = {"<=": 1, "≤": 1, ">=": -1, "≥": -1, "==": 0, "=": 0}
_SEPARATORS = (",", ";", "&", "and", "\n")
_DEEPEST = 100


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


class _Token(NamedTuple):
    kind: str  # "number", "name", "shape", or the symbol itself.
    text: str


def _spelling(name: str) -> str:
    """A pattern that forgives spaces around punctuation, as in I(a**2) for I(a ** 2)."""
    pieces = re.findall(r"\w+(?: +\w+)*|\S", name)
    return " *".join(map(re.escape, pieces)) + (r"(?!\w)" if re.search(r"\w$", name) else "")


class _Parser:
    """An expression is a vector: its coefficients, a count for each factor, and its constant."""

    def __init__(self, argument: str, text: str, words: Vocabulary) -> None:
        self.argument, self.text, self.words = argument, text, words
        self.levels = words.levels or {}
        self.factors = sorted({level.relative_to or "" for level in self.levels.values()} - {""})
        self.q, self.depth = len(words.names), 0
        self.known = [name for name in (*words.names, *self.levels) if name.strip()]
        self.ahead = [_Token("end", "the end"), *reversed(list(self._tokens()))]

    def fail(self, cause: str) -> NoReturn:
        raise ValueError(f"`{self.argument}` has the constraint {self.text!r}. {cause}")

    def _unknown(self, word: str) -> NoReturn:
        could_be_shape = word.endswith(")") and self.words.shape is not _no_shapes
        shapes = f" The shapes are {'(), '.join(_SHAPES)}()." * could_be_shape
        self.fail(f"{word!r} is not a variable. {nearest_names(word, self.known)}{shapes}")

    def _tokens(self) -> Iterator[_Token]:
        names = sorted(self.known, key=len, reverse=True)
        any_name = re.compile("|".join(f"({_spelling(name)})" for name in names) or "(?!)")
        rest = self.text
        while rest := rest.lstrip(" \t\r"):
            name, number = any_name.match(rest), _NUMBER.match(rest)
            if found := re.match(r"`(.*?)`", rest):
                yield _Token("name", found[1])
            elif name and not (number and number.end() >= name.end()):
                yield _Token(
                    "name", name[0] if name[0] in names else names[(name.lastindex or 1) - 1]
                )
                found = name
            elif found := number or _SHAPE.match(rest):
                yield _Token("number" if number else "shape", found[0])
            elif found := _SYMBOL.match(rest):
                yield _Token(found[0], repr(found[0]))
            elif word := _WORD.match(rest):
                self._unknown(word[0])
            else:
                self.fail(f"{rest[0]!r} has no meaning in it. Put an unusual name in backticks.")
            rest = rest[found.end() :]

    def take(self, *kinds: str) -> _Token | None:
        return self.ahead.pop() if self.ahead[-1].kind in kinds else None

    def _named(self, name: str) -> np.ndarray:
        value = np.zeros(self.q + len(self.factors) + 1)
        if self.words.names.count(name) > 1:
            self.fail(f"It goes by name, but {name!r} is a duplicate label.")
        if name in self.words.names:
            value[self.words.names.index(name)] = 1
        elif level := self.levels.get(name):
            if level.objection:
                self.fail(f"The level {name!r} {level.objection}.")
            value[:-1] = [*level.row, *(level.relative_to == factor for factor in self.factors)]
        else:
            self._unknown(name)
        return value

    def _atom(self) -> np.ndarray:
        token, self.depth = self.ahead.pop(), self.depth + 1
        if self.depth > _DEEPEST:
            self.fail("It is nested too deeply.")
        if token.kind in ("+", "-"):
            value = self._atom() * (1 if token.kind == "+" else -1)
        elif token.kind == "(":
            value = self._sum()
            if not self.take(")"):
                self.fail("A bracket is not closed.")
        elif token.kind == "number":
            value = np.pad([float(token.text)], (self.q + len(self.factors), 0))
        elif token.kind == "name":
            value = self._named(token.text)
        else:
            self.fail(f"A name or a number is wanted before {token.text}.")
        self.depth -= 1
        return value

    def _product(self) -> np.ndarray:
        value = self._atom()
        while operator := self.take("*", "/", "**"):
            other, divides = self._atom(), operator.kind == "/"
            if operator.kind == "**" or (other[:-1].any() and (divides or value[:-1].any())):
                self.fail("It is not linear. For such a limit, see `Problem(constraints=...)`.")
            value, number = (other, value[-1]) if other[:-1].any() else (value, other[-1])
            value = value / number if divides else value * number
        return value

    def _sum(self) -> np.ndarray:
        value = self._product()
        while operator := self.take("+", "-"):
            value = value + self._product() * (1 if operator.kind == "+" else -1)
        return value

    def _row(self, difference: np.ndarray) -> tuple[np.ndarray, float]:
        if not np.isfinite(difference).all():
            self.fail("A number in it is not finite.")
        for factor, count in zip(self.factors, difference[self.q : -1], strict=True):
            if abs(count) > 1e-12 * np.abs(difference[:-1]).max():
                self.fail(
                    f"The levels of {factor} have effects only against each other. Compare two "
                    "of them, or drop the intercept with `0 +` in the formula."
                )
        if not difference[: self.q].any():
            self.fail("A comparison in it limits no variable.")
        return difference[: self.q], -float(difference[-1])

    def _chain(self) -> Iterator[tuple[np.ndarray, float, bool]]:
        left, compared = self._sum(), False
        while operator := self.take(*_SIGNS):
            right, sign, compared = self._sum(), _SIGNS[operator.kind], True
            yield *self._row((sign or 1) * (left - right)), not sign
            left = right
        if strict := self.take("<", ">", "!="):
            self.fail(f"An estimate may lie on its limit, so write <= or >=, not {strict.text}.")
        if self.ahead[-1].kind not in ("end", *_SEPARATORS):
            self.fail(f"An operator, such as * or <=, is wanted before {self.ahead[-1].text}.")
        if not compared:
            self.fail("A part of it has none of <=, >= and ==. Decimals take a point.")

    def rows(self) -> Iterator[tuple[np.ndarray, float, bool]]:
        """Each row, its limit, and whether it is an equality."""
        while not self.take("end"):
            if (token := self.take("shape")) and (shape := _SHAPE.match(token.text)):
                yield from ((row, 0, False) for row in self.words.shape(shape[1], shape[2]))
            elif not self.take(*_SEPARATORS):
                yield from self._chain()


def is_text(value: Unchecked) -> bool:
    is_list = isinstance(value, list | tuple) and all(isinstance(part, str) for part in value)
    return isinstance(value, str) or is_list


def parse(argument: str, constraints: Unchecked, words: Vocabulary) -> Description:
    """A comparison with one variable becomes its bound."""
    if not is_text(constraints):
        raise TypeError(
            f'`{argument}` must be text such as "a >= 0", or a list of it, not {constraints!r}.'
        )
    q, texts = len(words.names), [constraints] if isinstance(constraints, str) else constraints
    with np.errstate(all="ignore"):
        found = [row for text in texts for row in _Parser(argument, text, words).rows()]
    lower, upper = np.full(q, -np.inf), np.full(q, np.inf)
    general: tuple[list[np.ndarray], ...] = ([], [])
    for row, limit, is_equality in found:
        j, *others = np.flatnonzero(row)
        if others:
            general[is_equality].append(np.append(row, limit))
            continue
        if is_equality or row[j] < 0:
            lower[j] = max(lower[j], limit / row[j] + 0)
        if is_equality or row[j] > 0:
            upper[j] = min(upper[j], limit / row[j] + 0)
    _require_room(argument, words.names, lower, upper)
    A, A_eq = (np.reshape(rows, (-1, q + 1)) for rows in general)
    rows = {"A": A[:, :q], "b": A[:, q], "A_eq": A_eq[:, :q], "b_eq": A_eq[:, q]}
    return Description.of(lower=lower, upper=upper, **rows)


def _require_room(argument: str, names: Names, lower: Unchecked, upper: Unchecked) -> None:
    if not is_traced((lower, upper)) and np.any(lower > upper):
        j = int(np.argmax(lower > upper))
        raise ValueError(
            f"`{argument}` would have {names[j]!r} at least {lower[j]:g} and at most {upper[j]:g}."
        )


def as_set(described: Description) -> Set:
    has_rows = len(described.b) or len(described.b_eq)
    return Polyhedron(**described.arguments()) if has_rows else Box(*described[:2])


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
    extra = parse("constraints", constraints, Vocabulary(names))
    return as_set(intersection(S._described(), extra, names))


def parse_constraints(constraints: Text, names: Sequence[Hashable]) -> Set:
    """Make a set from linear constraints that are written with the variables' names.

    Args:
        constraints: Such as "a >= 0", "a + 2 * b == 1" or "low <= mid <= high"; or a list of them.
            A name that could be misread goes in backticks.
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
    return as_set(parse("constraints", constraints, Vocabulary(tuple(map(str, names)))))
