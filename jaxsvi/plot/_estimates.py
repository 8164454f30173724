"""Estimates with their intervals."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsvi._data.labels import by_name
from jaxsvi._fit.on_a_tree import TreeFit
from jaxsvi._fit.result import Fit
from jaxsvi._inference.intervals.reading import MethodChoice, read_method
from jaxsvi._types import Numbers, PerVariable
from jaxsvi.models._portfolio import minimum_variance
from jaxsvi.models._result import ModelFit
from jaxsvi.plot._axes import axes_for, legend_above_the_data, require_one_success

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TARGETS = 16


def forest(
    fit: Fit | TreeFit | ModelFit,
    level: float = 0.95,
    *,
    methods: Sequence[MethodChoice] = ("robust",),
    simultaneous: bool = False,
    truth: PerVariable | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each estimate of x with its interval, by one method or several.

    Args:
        fit: One replicate of a fit or a model.
        level, simultaneous: As in `Fit.confidence_interval`.
        methods: Each is a `method` there.
        truth: x0, to be marked.
        ax: As in `regions`.

    Returns:
        The axes.

    Examples:
        >>> svi.plot.forest(fit, methods=["robust", "wald"]).get_xlabel()
        'estimate'
    """
    if isinstance(fit, TreeFit):
        truth = fit._layout.read("truth", truth)
        fit = fit.flat
    require_one_success(fit)
    ax, rows = axes_for(ax, min(1 + 0.2 * len(fit.names), 40)), np.arange(len(fit.names))
    for k, method in enumerate(map(read_method, methods)):
        low, high = fit.confidence_interval(level, method=method, simultaneous=simultaneous)
        height = rows + 0.3 * (k - (len(methods) - 1) / 2)
        ax.hlines(
            height, low, high, color=f"C{k}", linewidth=2, label=f"{100 * level:g}% {method.name}"
        )
        ax.plot(fit.x, height, "o", color=f"C{k}", markersize=4)
    if truth is not None:
        ax.plot(
            by_name("truth", truth, [fit.names]),
            rows,
            "+",
            color="C3",
            markersize=10,
            label="truth",
        )
    ax.set_yticks(rows, [name.replace("$", r"\$") for name in fit.names])
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="estimate")
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    legend_above_the_data(ax)
    return ax


def frontier(
    returns: Numbers,
    level: float = 0.95,
    *,
    targets: Sequence[float] | None = None,
    model: Callable[..., ModelFit] = minimum_variance,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """The sample's efficient frontier, with a band for the true one.

    At each target return, the band is the interval for the least risk that truly reaches it, cut
    off at the low end of the safest portfolio's. These hold one at a time. The band runs off the
    figure where no portfolio may reach the target, and the legend then says so.

    Args:
        returns: As in `models.mean_variance`.
        level: The confidence level.
        targets: The mean returns. By default they go from the safest portfolio's towards the most.
        model: `models.minimum_variance`, or `models.minimum_cvar`. To set the latter's own level,
            use `functools.partial`.
        ax: As in `regions`.
        options: For the model, such as `cap` or `covariance`.

    Returns:
        The axes.

    Examples:
        >>> gains = 0.1 * jax.random.normal(jax.random.key(0), (100, 2)) + jnp.array([[0.0, 0.1]])
        >>> svi.plot.frontier(gains, targets=[0.06, 0.08]).get_xlabel()
        'standard deviation'
    """
    safest = model(returns, **options)
    require_one_success(safest)
    if safest._measures is None:
        raise ValueError("`model` must be `models.minimum_variance` or `models.minimum_cvar`.")
    if targets is None:
        span = safest._measures.efficient_returns(safest.fit.x)
        targets = np.linspace(*span, _TARGETS, endpoint=False).tolist()
    means = sorted(targets)
    fits = [model(returns, target_return=mean, **options) for mean in means]
    risks, low, high = np.transpose(
        [(fit.estimate("risk"), *fit.confidence_interval(level, of="risk")) for fit in fits]
    )
    # No target lowers the risk.
    low = np.maximum(low, np.asarray(safest.confidence_interval(level, of="risk").low))
    shown = np.concatenate([risks, low, high])
    shown = shown[np.isfinite(shown)]
    if not shown.size:
        raise ValueError("No portfolio reaches any of the `targets`.")
    # Ends that run away near the greatest return would leave no room for the frontier itself.
    right = min(shown.max(), np.nanmax(risks) + 2 * (np.nanmax(risks) - shown.min()))
    left, right = np.array([shown.min(), right]) + 0.1 * (right - shown.min()) * np.array([-1, 1])
    ax = axes_for(ax)
    ends = (np.clip(end, left, right) for end in (low, high))
    band = f"{100 * level:g}% band"
    if (endless := np.array(means)[high == np.inf]).size:
        band += f", unbounded from a return of {endless[0]:.3g}"
    ax.fill_betweenx(means, *ends, color="C0", alpha=0.25, lw=0, label=band)
    ax.plot(risks, means, color="C0", label="frontier in the sample")
    is_cvar = safest._measures.minimises == "cvar"
    label = "conditional value at risk" if is_cvar else "standard deviation"
    ax.set(xlim=(left, right), xlabel=label, ylabel="mean return")
    legend_above_the_data(ax)
    return ax
