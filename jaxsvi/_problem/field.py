"""The sample-average map f_n, evaluated in blocks of scenarios so that memory stays bounded."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._linalg.dense import dot
from jaxsvi._linalg.native import Member
from jaxsvi._problem.passes import affine_values, sum_of_scenarios
from jaxsvi._problem.program import Program
from jaxsvi._trees import all_finite, is_float, record, static

T = TypeVar("T")

_BLOCK_ENTRIES = 2**20
_MOST_ROWS = 4096  # A longer plain sum loses digits in float32.


@record
class Field:
    """F with its scenarios. A deterministic map has one empty scenario."""

    program: Program | None  # None stands for F = A x + b, with scenarios (A, b).
    scenarios: list[Array]
    dtype: Any = static()
    affine_in_x: bool = static()
    affine_in_scenario: bool = static()
    places: list[Member] | None = None  # The same scenarios, as they lie in a batch.

    @property
    def n(self) -> int:
        return self.scenarios[0].shape[0] if self.scenarios else 1

    def with_scenarios(self, scenarios: list[Array]) -> "Field":
        return dataclasses.replace(self, scenarios=scenarios, places=None)

    def placed_at(self, places: list[Member]) -> "Field":
        """This field, told where its scenarios lie in a batch, if its kernels can use that."""
        usable = self.affine_in_scenario and all(a.dtype == self.dtype for a in self.scenarios)
        return dataclasses.replace(self, places=places) if usable else self

    def _placed(self) -> tuple[list[Array], list[Member]]:
        """The scenarios in the working dtype, and where kernels can read them."""
        leaves = [leaf.astype(self.dtype) for leaf in self.scenarios]
        return leaves, self.places or [Member.alone(leaf) for leaf in leaves]

    def values(self, x: Array) -> Array:
        """F(x, ξ_i) for each scenario, with shape (n, q)."""
        program = self.program
        if program is None:
            (A, b), places = self._placed()
            return affine_values(A, b, x, places)
        inputs: list[Any] = program.code.jaxpr.invars[1:]
        typed = [
            leaf if leaf.dtype == var.aval.dtype else leaf.astype(var.aval.dtype)
            for leaf, var in zip(self.scenarios, inputs, strict=True)
        ]
        values = jax.vmap(lambda scenario: program(x, scenario), axis_size=self.n)(typed)
        return values.astype(self.dtype)

    def head(self, count: int) -> "Field":
        return self.with_scenarios([leaf[:count] for leaf in self.scenarios])

    def total(self, term: Callable[["Field"], T], entries: int) -> T:
        """Add up `term` over blocks of scenarios, each of which needs about `entries` numbers."""
        rows = max(8, min(_MOST_ROWS, _BLOCK_ENTRIES // entries))
        if self.n <= 2 * rows:
            return term(self)
        blocks, first = divmod(self.n, rows)
        blocks, first = (blocks, first) if first else (blocks - 1, rows)

        @jax.checkpoint
        def block_term(start: Array) -> T:
            leaves = [lax.dynamic_slice_in_dim(leaf, start, rows) for leaf in self.scenarios]
            return term(self.with_scenarios(leaves))

        def add_block(carry: tuple[T, T], start: Array) -> tuple[tuple[T, T], None]:
            # Kahan's compensation keeps a long float32 sum accurate.
            total, excess = carry
            change = jax.tree.map(jnp.subtract, block_term(start), excess)
            new = jax.tree.map(jnp.add, total, change)
            return (new, jax.tree.map(lambda a, b, c: (a - b) - c, new, total, change)), None

        total = term(self.head(first))
        carry = (total, jax.tree.map(jnp.zeros_like, total))
        return lax.scan(add_block, carry, first + rows * jnp.arange(blocks))[0][0]

    def condensed(self) -> "Field":
        """A field with the same mean: the mean scenario alone, if F is affine in the scenario."""
        if not self.affine_in_scenario or self.n == 1:
            return self
        entries = sum(leaf.size for leaf in self.scenarios) // self.n
        sums = self.total(lambda block: list(map(sum_of_scenarios, *block._placed())), entries)
        return self.with_scenarios([total[None] / self.n for total in sums])

    def is_finite(self) -> Array:
        """F alone would not always show a NaN: a comparison, for one, swallows it."""
        leaves = [leaf for leaf in self.condensed().scenarios if is_float(leaf)]
        return all_finite(leaves) if leaves else jnp.bool_(True)

    def mean(self, x: Array) -> Array:
        return self.total(lambda block: block.values(x).sum(axis=0), x.shape[0]) / self.n

    def typical_size(self, x: Array) -> Array:
        """The mean of |F|, which sets the rounding error of the mean."""
        return self.total(lambda block: jnp.abs(block.values(x)).sum(axis=0), x.shape[0]) / self.n

    def jacobian(self, x: Array) -> Array:
        if self.program is None:
            return self.coefficients(x)[0]

        def block_jacobian(block: Field) -> Array:
            return jax.jacfwd(lambda x: block.values(x).sum(axis=0))(x)

        return self.total(block_jacobian, x.shape[0] ** 2) / self.n

    def coefficients(self, x: Array) -> tuple[Array, Array]:
        """J and c of the linearisation J y + c at x."""
        if self.program is None:
            A, b = (mean[0].astype(self.dtype) for mean in self.condensed().scenarios)
            return A, b
        jacobian = self.jacobian(x)
        return jacobian, self.mean(x) - dot(jacobian, x)
