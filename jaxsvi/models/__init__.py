"""Ready models. Each takes data as arrays or tables, and returns a `ModelFit` or a `NetworkFit`.

Further keyword arguments (`covariance`, `solver`, `names`, `weights`) are as in `fit`.
"""

from typing import TYPE_CHECKING

from jaxsvi._lazy import deferred as _deferred
from jaxsvi.models._cournot import cournot
from jaxsvi.models._cvxpy.model import ProgramFit, from_cvxpy
from jaxsvi.models._glm import glm, least_squares, logistic
from jaxsvi.models._model import Model
from jaxsvi.models._newsvendor import newsvendor
from jaxsvi.models._portfolio import mean_variance, minimum_cvar, minimum_variance
from jaxsvi.models._prediction import Prediction
from jaxsvi.models._regression import lasso, ordering, quantile_regression
from jaxsvi.models._result import ModelFit
from jaxsvi.models._traffic import traffic

if TYPE_CHECKING:
    from jaxsvi.models._network.model import road_network
    from jaxsvi.models._network.result import NetworkFit
else:  # They need SciPy's optimisers and sparse matrices.
    __getattr__, __dir__ = _deferred(
        globals(),
        road_network="jaxsvi.models._network.model",
        NetworkFit="jaxsvi.models._network.result",
    )

__all__ = [
    "Model",
    "ModelFit",
    "NetworkFit",
    "Prediction",
    "ProgramFit",
    "cournot",
    "from_cvxpy",
    "glm",
    "lasso",
    "least_squares",
    "logistic",
    "mean_variance",
    "minimum_cvar",
    "minimum_variance",
    "newsvendor",
    "ordering",
    "quantile_regression",
    "road_network",
    "traffic",
]
