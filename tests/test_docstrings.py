"""Each public docstring has its arguments, its result and an example. The examples are doctests."""

import enum
import inspect
import re

import jax.numpy as jnp
import pytest

import jaxsvi as svi
from jaxsvi._linalg import principal_block

MODULES = (svi, svi.models, svi.plot, svi.examples)
EXPORTS = [getattr(module, name) for module in MODULES for name in module.__all__]
# The library makes these, so their constructors are not for users.
RESULTS = (
    svi.Solution,
    svi.Ellipsoid,
    svi.ScoreRegion,
    svi.Study,
    svi.GridStudy,
    svi.TreeSolution,
    svi.Interval,
    svi.HypothesisTest,
    svi.Recourse,
    svi.TwoStageProblem,
    svi.models.ModelFit,
    svi.models.NetworkFit,
    svi.models.Prediction,
)
# Their classes' examples show these.
TO_OVERRIDE = (
    "describe",
    "init",
    "step",
    "critical_value",
    "interval",
    "sum_of_products",
    "degrees_of_freedom",
)


def members(cls):
    for name, member in inspect.getmembers(cls):
        function = member.fget if isinstance(member, property) else member
        if not name.startswith(("_", "tree_")) and str(
            getattr(function, "__module__", "")
        ).startswith("jaxsvi."):
            yield member if callable(function) and not isinstance(member, enum.Enum) else None


def documented_arguments(text):
    section = re.search(r"^Args:\n((?: .*\n?)+)", text, re.MULTILINE)
    lists = re.findall(r"^    (\w[\w, ]*):", section[1] if section else "", re.MULTILINE)
    return {name for names in lists for name in names.split(", ")}


def faults(thing):
    text = inspect.getdoc(thing) or ""
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, Warning)):
        return [] if text else ["no docstring"]
    if thing.__name__ in TO_OVERRIDE and not thing.__doc__:
        return []  # It has its base class's.
    found = [] if ">>>" in text or thing.__name__ in TO_OVERRIDE else ["no example"]
    if inspect.isclass(thing) and issubclass(thing, (*RESULTS, enum.Enum)):
        return found
    signature = inspect.signature(thing)
    if wrong := documented_arguments(text) ^ (set(signature.parameters) - {"self"}):
        found.append(f"arguments {sorted(wrong)}")
    if not inspect.isclass(thing) and signature.return_annotation is not None:
        found += [] if "Returns:" in text else ["no result"]
    return found


def test_public_docstrings_are_whole():
    things = [thing for thing in EXPORTS if not inspect.ismodule(thing)]
    things += [m for cls in things if inspect.isclass(cls) for m in members(cls) if m is not None]
    assert len(things) > 150
    assert [(getattr(t, "fget", t).__qualname__, faults(t)) for t in things if faults(t)] == []


def test_shapes_in_signatures_are_checked():
    with pytest.raises(AssertionError, match="mask is bool"):
        principal_block(jnp.eye(2), jnp.ones(1, bool))
