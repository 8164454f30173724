"""The result of `road_network`."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsvi._arguments import read_level
from jaxsvi._backend import trace
from jaxsvi._fit import queries
from jaxsvi._fit.queries import Freedom, TargetChoice, Wanted
from jaxsvi._fit.summary import Summary, require_concrete
from jaxsvi._inference.estimate import Interval
from jaxsvi._inference.intervals.cell_by_cell.methods import Uniform
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.intervals.reading import MethodChoice, read_method
from jaxsvi._precision import keeps_precision
from jaxsvi._status import FailureWarning, warn
from jaxsvi._trees import can_be_read, over_axes, record
from jaxsvi._types import Foreign, PerVariable
from jaxsvi.models._network import summary
from jaxsvi.models._network.estimate import NetworkEstimate, ask, intervals, linear
from jaxsvi.models._network.targets import first

T = TypeVar("T")


@keeps_precision
@record
class NetworkFit(NetworkEstimate):
    """The equilibrium of a road network. Its methods are those of a `ModelFit`.

    Their `of` is "x" for the links' flows, "time" for their times, "total_time", or a
    differentiable function of the flows. All but `estimate` and the tables need scenarios.

    Attributes:
        x: The links' flows.
        status: A `Status`, as an integer array. A pair with no route gives `EMPTY_SET`.
        relative_gap: The share of all travel time that taking the shortest paths would save.
        steps: The rounds in which paths were added.
        unidentified: The links whose flow is one of many, since traffic can be moved among them
            with no change in any time. Their intervals are unbounded.
        names: The links'.

    Examples:
        >>> roads = svi.models.road_network([0, 0], [1, 1], [[0, 9], [0, 0]], 1, [1, 2])
        >>> roads.names, roads.x.round(6).tolist()
        (('0->1', '0->1 (2)'), [3.0, 6.0])
    """

    def __repr__(self) -> str:
        return f"NetworkFit(x={self.x}, status={self.status})"

    def estimate(self, of: TargetChoice = "x") -> Float[Array, "..."]:
        """Give a target's value in the sample.

        Args:
            of: The target.

        Returns:
            The estimates, in its shape.

        Examples:
            >>> print(two_roads().estimate("time").round(2))
            [3. 3.]
        """
        wanted = self._wanted(of)
        if wanted.function is None:
            return jnp.asarray(getattr(self, wanted.of))
        return over_axes(wanted.function, self.status.ndim)(self.x)

    def confidence_interval(
        self,
        level: float = 0.95,
        *,
        of: TargetChoice = "x",
        method: MethodChoice = "robust",
        simultaneous: bool = False,
    ) -> Interval:
        """Form intervals that allow for routes which may come into use, or drop out of it.

        Args:
            level, simultaneous: As in `Fit.confidence_interval`.
            of: The target.
            method: "robust"; or "wald", which takes the routes in use to be known.

        Returns:
            The `Interval`.

        Examples:
            >>> low, high = two_roads().confidence_interval(0.9, of="total_time")
            >>> print(f"{low:.0f} to {high:.0f}")
            20 to 40
        """
        level, wanted, chosen = read_level(level), self._wanted(of), _read_method(method)
        level = 1 - (1 - level) / math.prod(wanted.shape) if simultaneous else level
        return self._intervals(level, chosen, [wanted])[0][0]

    def p_value(self, null: PerVariable = 0.0, *, of: TargetChoice = "x") -> Float[Array, "..."]:
        """Find the least α at which the default interval of level 1 - α leaves `null` out.

        Args:
            null: As in `Fit.p_value`.
            of: The target, which cannot be "time".

        Returns:
            The two-sided p-values, in its shape.

        Examples:
            >>> two_roads().p_value([8, 2.9]).round(2).tolist()
            [1.0, 0.06]
        """
        wanted = self._linear_target(of, "p_value")
        nulls = queries.read_nulls(null, wanted).astype(self.x.dtype)

        def of_one(one: NetworkEstimate) -> Array:
            (value, is_unique, is_defined), experiments = linear(one, (wanted.of,), wanted.function)
            shifted = experiments.transformed(value - nulls, jnp.ones_like(value))
            found = ask(one, lambda fits: queries.tests(fits, 0.0, first).p_value, shifted)
            found = jnp.where(is_unique, found.reshape(-1, len(value)).max(axis=0), 1)
            found = found if wanted.function else jnp.where(nulls < 0, 0, found)
            return jnp.where(is_defined, found, jnp.nan).reshape(wanted.shape)

        return self._each(of_one)

    def sample_size(
        self, half_width: PerVariable, level: float = 0.95, *, of: TargetChoice = "x"
    ) -> Float[Array, "..."]:
        """Find how many scenarios would give the default interval this half-width.

        Args:
            half_width, level: As in `Fit.sample_size`.
            of: The target, which cannot be "time".

        Returns:
            A whole number for each target, as a float.

        Examples:
            >>> int(two_roads().sample_size(1.0, of="total_time"))
            283
        """
        level, wanted = read_level(level), self._linear_target(of, "sample_size")
        widths = queries.read_half_widths(half_width, wanted).astype(self.x.dtype)

        def of_one(one: NetworkEstimate) -> Array:
            (value, is_unique, is_defined), experiments = linear(one, (wanted.of,), wanted.function)
            scaled = experiments.transformed(jnp.zeros_like(value), jnp.asarray(1 / widths))
            found = ask(one, lambda fits: queries.sample_sizes(fits, 1.0, level, first), scaled)
            found = jnp.where(is_unique, found.reshape(-1, len(value)).max(axis=0), jnp.inf)
            return jnp.where(is_defined, found, jnp.nan).reshape(wanted.shape)

        return self._each(of_one)

    def summary(self, level: float = 0.95, *, method: MethodChoice = "robust") -> Summary:
        """Tabulate the flows, the times and the total time, with intervals and notes.

        Args:
            level, method: As in `confidence_interval`.

        Returns:
            An object that prints as text, and shows as HTML in a notebook.

        Examples:
            >>> print(two_roads().summary().title)
            95% robust intervals from n = 4 scenarios
        """
        require_concrete(self)
        level, chosen = read_level(level), _read_method(method)
        if self._sampling is None:
            return summary.of_an_assignment(self)
        targets = [self._wanted(of) for of in ("x", "time", "total_time")]
        return summary.with_intervals(self, level, chosen, *self._intervals(level, chosen, targets))

    def to_frame(self, level: float = 0.95, *, method: MethodChoice = "robust") -> Foreign:
        """Give the summary's table of links to pandas.

        Args:
            level, method: As in `confidence_interval`.

        Returns:
            A DataFrame with a row for each link.

        Examples:
            >>> two_roads().to_frame().columns.tolist()
            ['estimate', 'low', 'high', 'time', 'time_low', 'time_high']
        """
        return self.summary(level, method=method).to_frame()

    def _wanted(self, of: TargetChoice) -> Wanted:
        links = self.x.shape[-1:]
        if callable(of):
            function = trace("of", of, jax.ShapeDtypeStruct(links, self.x.dtype))
            return Wanted("x", function, function.output.shape)
        if not (isinstance(of, str) and of in ("x", "time", "total_time")):
            raise ValueError(
                f'`of` must be "x", "time", "total_time" or a function of the flows, not {of!r}.'
            )
        return Wanted(of, None, ()) if of == "total_time" else Wanted(of, None, links, self.names)

    def _linear_target(self, of: TargetChoice, what: str) -> Wanted:
        if (wanted := self._wanted(of)).of == "time":
            raise ValueError(f'`{what}` does not take `of="time"`. Ask about the flows instead.')
        return wanted

    def _each(self, function: Callable[[NetworkEstimate], T]) -> T:
        return over_axes(function, self.status.ndim)(self)

    def _intervals(
        self, level: float, method: IntervalMethod, targets: list[Wanted]
    ) -> tuple[list[Interval], Freedom]:
        ends, freedom = self._each(lambda one: intervals(one, level, method, targets))
        if can_be_read(ends[0].low) and np.isnan(ends[0].low)[np.asarray(self.ok)].any():
            warn(
                "Some intervals are NaN although the fit succeeded. Either `of` has no finite, "
                "nonzero gradient at the estimate, or the scenarios cannot show their noise.",
                FailureWarning,
            )
        return ends, freedom


def _read_method(method: MethodChoice) -> IntervalMethod:
    if isinstance(chosen := read_method(method), Uniform):
        raise ValueError(
            'A road network has too many routes for `method="uniform"`, which takes every cell. '
            'Use "robust", or list a few paths for `models.traffic`.'
        )
    return chosen
