"""Check the shapes in the source's signatures whenever a test calls it.

jaxtyping's own hook hands every annotation to a type checker, which would refuse bad input before
the library's own messages could be tested. This one checks JAX arrays alone.
"""

import ast
import functools
import inspect
import sys
import types
import typing
from importlib.machinery import PathFinder, SourceFileLoader

import jax
from jaxtyping import AbstractArray, jaxtyped


def _has_shape(annotation):
    is_array = isinstance(annotation, type) and issubclass(annotation, AbstractArray)
    return is_array or any(map(_has_shape, typing.get_args(annotation)))


def _fits(value, annotation):
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is tuple and isinstance(value, tuple):
        parts = parts[:1] * len(value) if parts[-1] is ... else parts
        return len(parts) == len(value) and all(map(_fits, value, parts))
    if not (isinstance(value, jax.Array) and _has_shape(annotation)):
        return True
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, part) for part in filter(_has_shape, parts))
    return origin is not None or isinstance(value, annotation)


def checked(function):
    shaped = {name: a for name, a in function.__annotations__.items() if _has_shape(a)}
    if not shaped:
        return function
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]

    def require(name, value):
        if name in shaped and not _fits(value, shaped[name]):
            found = jax.tree.map(lambda a: jax.typeof(a) if isinstance(a, jax.Array) else a, value)
            # Not a TypeError, which the library catches when it tries the forms of a scenario.
            raise AssertionError(f"{function.__qualname__}: {name} is {found}, not {shaped[name]}")

    def call(*args, **kwargs):
        with jaxtyped("context"):
            for name, value in (*zip(names, args, strict=False), *kwargs.items()):
                require(name, value)
            result = function(*args, **kwargs)
            require("return", result)
        return result

    # Warnings point past the library's own frames, so this one must pass for one of them.
    inside = globals() | {"__name__": function.__module__}
    return functools.wraps(function)(
        types.FunctionType(call.__code__, inside, closure=call.__closure__)
    )


class _Loader(SourceFileLoader):
    def get_code(self, name):
        tree = ast.parse(self.get_source(name))
        for outer in (tree, *(node for node in tree.body if isinstance(node, ast.ClassDef))):
            for node in outer.body:
                if isinstance(node, ast.FunctionDef):
                    node.decorator_list.append(ast.Name("_check_shapes", ast.Load()))
        return compile(ast.fix_missing_locations(tree), self.path, "exec")

    def exec_module(self, module):
        module._check_shapes = checked
        super().exec_module(module)


class _Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        spec = super().find_spec(name, path, target) if name.startswith("jaxsvi.") else None
        if spec is not None:
            spec.loader = _Loader(name, spec.origin)
        return spec


def check_at_run_time():
    sys.meta_path.insert(0, _Finder)
