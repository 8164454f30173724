"""Read the loops of a lowered program."""

import re
from typing import NamedTuple

import jax


class Loop(NamedTuple):
    depth: int  # 1 if no other loop holds it.
    trips: int | None  # If they are fixed.
    width: int  # The longest leading axis of the numbers that its own body computes.


def operations(owner):
    return (op for region in owner.regions for block in region for op in block)


def _trips(loop):
    test = list(loop.regions[0].blocks[0])
    if [op.operation.name.split(".")[1] for op in test] != ["constant", "compare", "return"]:
        return None
    return int(re.search(r"dense<(\d+)>", str(test[0]))[1])


def loops(function, *shapes, platform="cuda"):
    """Every loop that the program runs, once for each place from which it is called."""
    lowered = jax.jit(function).trace(*shapes).lower(lowering_platforms=(platform,))
    functions = {op.attributes["sym_name"].value: op for op in lowered.compiler_ir().body}
    found = []

    def widest(owner, depth):
        width = 0
        for op in operations(owner):
            name = op.operation.name
            if name == "stablehlo.while":
                found.append(Loop(depth + 1, _trips(op), widest(op, depth + 1)))
                width = max(width, found[-1].width)
            elif name == "func.call":
                width = max(width, widest(functions[op.callee.value], depth))
            elif name in ("stablehlo.multiply", "stablehlo.dot_general"):
                width = max([width, *op.result.type.shape[:1]])
            else:
                width = max(width, widest(op, depth))
        return width

    widest(functions["main"], 0)
    return found
