"""JAX's operations that move entries about, in NumPy. `arithmetic.py` says what a rule is."""

import math
from functools import partial

import numpy as np
from jax.lax import GatherScatterMode

from jaxsvi._backend.interpreter.arithmetic import Axes, Operation, Rule, Types, other_axes
from jaxsvi._types import Foreign


def _reshape(types: Types) -> Operation:
    return lambda a: a.reshape(types.result.shape)


def _along(axis: int, ndim: int, size: int) -> np.ndarray:
    return np.arange(size).reshape([size if k == axis else 1 for k in range(ndim)])


def _broadcast(types: Types, shape: Axes, broadcast_dimensions: Axes) -> Operation:
    sizes = dict(zip(broadcast_dimensions, types.operands[0].shape, strict=True))
    padded = [sizes.get(axis, 1) for axis in range(len(shape))]
    if math.prod(padded) == math.prod(shape):
        return _reshape(types)
    return lambda a: np.full(shape, a.reshape(padded))


def _iota(types: Types, dtype: np.dtype, shape: Axes, dimension: int) -> Operation:
    counts = np.broadcast_to(_along(dimension, len(shape), shape[dimension]).astype(dtype), shape)
    return lambda: counts


def _slice(types: Types, start_indices: Axes, limit_indices: Axes, strides: Axes = ()) -> Operation:
    window = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
    return lambda a: a[window]


def _pad(types: Types, padding_config: Foreign) -> Operation | None:
    if any(low < 0 or high < 0 for low, high, _ in padding_config):
        return None
    edges = zip(padding_config, types.result.shape, strict=True)
    window = tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in edges)
    return lambda a, filling: _written(np.full(types.result.shape, filling), window, a)


def _written(whole: np.ndarray, window: Foreign, part: np.ndarray) -> np.ndarray:
    whole[window] = part
    return whole


def _window(shape: Axes, starts: Foreign, sizes: Axes) -> tuple[slice, ...]:
    """XLA moves a window until it lies within the array."""
    firsts = (min(max(int(s), 0), n - k) for s, n, k in zip(starts, shape, sizes, strict=True))
    return tuple(slice(first, first + k) for first, k in zip(firsts, sizes, strict=True))


def _dynamic_slice(types: Types, slice_sizes: Axes) -> Operation:
    return lambda a, *starts: a[_window(a.shape, starts, slice_sizes)]


def _dynamic_update(types: Types) -> Operation:
    return lambda a, new, *starts: _written(np.array(a), _window(a.shape, starts, new.shape), new)


def _windows(
    whole: Axes, starts: np.ndarray, parts: Axes, numbers: Foreign
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """For each entry of a gather's result or a scatter's updates, its index in the whole array.

    Also says whether its window lay within that array as given.
    """
    window_axes, dropped, started, batched, batches_of_starts = numbers
    batch_axes, ndim = other_axes(len(parts), *window_axes), len(parts)
    starts = np.expand_dims(starts, window_axes).astype(np.int64)
    spans = dict(zip(other_axes(len(whole), *dropped, *batched), window_axes, strict=True))
    spans |= {a: batch_axes[b] for a, b in zip(batched, batches_of_starts, strict=True)}
    index, is_within = [], np.ones(parts, bool)
    for axis, length in enumerate(whole):
        size = parts[spans[axis]] if axis in spans else 1
        first = starts[..., started.index(axis)] if axis in started else np.int64(0)
        is_within &= (first >= 0) & (first <= length - size)
        offsets = _along(spans.get(axis, -1), ndim, size)
        index.append(np.broadcast_to(first.clip(0, length - size) + offsets, parts))
    return tuple(index), is_within


def _gather(
    types: Types,
    dimension_numbers: Foreign,
    slice_sizes: Axes,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: Foreign,
    fill_value: Foreign = None,
) -> Operation | None:
    def gather(a: np.ndarray, starts: np.ndarray) -> np.ndarray:
        index, is_within = _windows(a.shape, starts, types.result.shape, dimension_numbers)
        fills = mode == GatherScatterMode.FILL_OR_DROP
        return np.where(is_within, a[index], a.dtype.type(fill_value)) if fills else a[index]

    return gather if types.operands[0].ndim and types.operands[0].size else None


def _scatter(
    write: Operation,
    types: Types,
    update_consts: Foreign,
    dimension_numbers: Foreign,
    indices_are_sorted: bool,
    unique_indices: bool,
    mode: Foreign,
    update_jaxpr: Foreign = None,
) -> Operation | None:
    def scatter(a: np.ndarray, starts: np.ndarray, updates: np.ndarray) -> np.ndarray:
        index, kept = _windows(a.shape, starts, updates.shape, dimension_numbers)
        kept |= mode == GatherScatterMode.CLIP
        write(a := np.array(a), tuple(axis[kept] for axis in index), updates[kept])
        return a

    # `at[].apply` is a plain scatter with a function of its own.
    is_custom = write is _written and update_jaxpr is not None
    return scatter if types.result.ndim and types.result.size and not is_custom else None


def _sort(types: Types, dimension: int, is_stable: bool, num_keys: int) -> Operation:
    def sort(*arrays: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(a, order, dimension) for a in arrays]

    return sort


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, dimension: lambda *arrays: np.concatenate(arrays, dimension),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "iota": _iota,
    "optimization_barrier": lambda _: lambda *arrays: arrays,
    "pad": _pad,
    "reshape": lambda types, new_sizes: _reshape(types),
    "rev": lambda _, dimensions: lambda a: np.flip(a, tuple(dimensions)),
    "scatter": partial(_scatter, _written),
    "scatter-add": partial(_scatter, np.add.at),
    "slice": _slice,
    "sort": _sort,
    "split": lambda _, sizes, axis: lambda a: np.split(a, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda types, dimensions: _reshape(types),
    "stack": lambda _, axis: lambda *arrays: np.stack(arrays, axis),
    "tile": lambda _, reps: lambda a: np.tile(a, reps),
    "transpose": lambda _, permutation: lambda a: a.transpose(permutation),
    "unstack": lambda _, axis: lambda a: list(np.moveaxis(a, axis, 0)),
}
