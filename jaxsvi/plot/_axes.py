"""What all figures share."""

from typing import TYPE_CHECKING, Any

from jaxsvi._fit.result import Fit
from jaxsvi.models._network.result import NetworkFit
from jaxsvi.models._result import ModelFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def require_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Figures need Matplotlib: run `pip install matplotlib`.") from None
    return pyplot


def axes_for(ax: "Axes | None", least_height: float = 0) -> "Axes":
    """The given axes, or those of a new figure of this height in inches."""
    if ax is not None:
        return ax
    pyplot = require_pyplot()
    width, height = pyplot.rcParams["figure.figsize"]
    return pyplot.subplots(figsize=(width, max(height, least_height)), layout="constrained")[1]


def legend_above_the_data(ax: "Axes") -> None:
    """Give the legend room of its own, since Matplotlib's "best" place may hide the truth."""
    legend = ax.legend(fontsize="small", loc="upper center", ncols=2)
    share = min(0.5, 1.3 * legend.get_window_extent().height / ax.get_window_extent().height)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - share - 0.02))


def require_one_success(fit: Fit | ModelFit | NetworkFit) -> None:
    if fit.status.ndim:
        raise ValueError("`fit` is a batch. Pick one replicate, as in `fits[0]`.")
    if not fit.ok:
        raise ValueError("`fit` failed, so there is nothing to draw. Its `summary()` says why.")
