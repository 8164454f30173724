"""Confidence regions and intervals for stochastic variational inequalities.

The examples in docstrings take these names as given.

>>> import jax
>>> import jax.numpy as jnp
>>> import jaxsvi as svi
>>> jax.config.update("jax_enable_x64", True)
>>> means = svi.Problem(lambda x, y: x - y, svi.Orthant(2))
>>> rows = jnp.array([[1.0, -2.0], [2.0, -1.0], [6.0, -6.0]])
>>> fit = svi.fit(means, rows)
>>> def small_study():
...     q2, key = svi.examples.two_dimensional(), jax.random.key(0)
...     return svi.coverage_study(key, q2.problem, q2.sampler, n=10, replicates=8, truth=q2.z0)
>>> def small_grid():
...     def make(shift):
...         sampler = lambda key, n: shift + jax.random.normal(key, (n, 2))
...         return {"problem": means, "sampler": sampler, "n": 10, "truth": [shift, shift]}
...     return svi.study_grid(jax.random.key(0), make, {"shift": [0, 1]}, replicates=8, null=0)
>>> def two_roads():
...     days = [[[0, trips], [0, 0]] for trips in (8, 9, 11, 12)]
...     return svi.models.road_network([0, 0], [1, 1], days, [1, 2], 4, b=1, power=1)
>>> def small_program():
...     import cvxpy as cp
...     order, rush = cp.Variable(name="order"), cp.Variable(name="rush", nonneg=True)
...     demand = cp.Parameter(name="demand")
...     one_day = cp.Problem(cp.Minimize(order + 3 * rush), [order + rush >= demand])
...     return svi.models.from_cvxpy(one_day, [order], {demand: range(1, 11)})
"""

from typing import TYPE_CHECKING

from jaxsvi import models
from jaxsvi._fit.fit import fit
from jaxsvi._fit.fit_batch import fit_batch
from jaxsvi._fit.on_a_tree import TreeFit
from jaxsvi._fit.result import Fit
from jaxsvi._fit.score_region import score_region
from jaxsvi._fit.side_by_side import table
from jaxsvi._hinge import hinge
from jaxsvi._inference.checks.nonlinearity import Nonlinearity
from jaxsvi._inference.checks.regularity import Regularity
from jaxsvi._inference.covariance.estimators import Clustered, CovarianceEstimator, NeweyWest
from jaxsvi._inference.estimate import Interval
from jaxsvi._inference.hypotheses.joint import HypothesisTest
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.intervals.resampling import Bootstrap, Subsampling
from jaxsvi._inference.limit_law import LimitLaw
from jaxsvi._inference.regions.ellipsoid import Ellipsoid
from jaxsvi._inference.regions.score import ScoreRegion
from jaxsvi._kinks.recourse import Recourse
from jaxsvi._lazy import deferred as _deferred
from jaxsvi._normal_map import normal_map, normal_map_derivative
from jaxsvi._pickles import keep_released_names as _keep_released_names
from jaxsvi._problem.problem import AffineProblem, Problem, TwoStageProblem
from jaxsvi._sets.base import Set
from jaxsvi._sets.box import Box, Orthant, Reals
from jaxsvi._sets.parsing import parse_constraints
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._sets.product import Product
from jaxsvi._sets.simplex import Simplex
from jaxsvi._settings import use_all_cores, use_disk_cache
from jaxsvi._solvers.directional import directional_derivative
from jaxsvi._solvers.driver import Solver
from jaxsvi._solvers.extragradient import Extragradient
from jaxsvi._solvers.on_a_tree import TreeSolution
from jaxsvi._solvers.projected_newton import ProjectedNewton
from jaxsvi._solvers.semismooth_newton import SemismoothNewton
from jaxsvi._solvers.solution import Solution
from jaxsvi._solvers.solve import solve
from jaxsvi._status import (
    DataWarning,
    FailureWarning,
    NonlinearityWarning,
    PrecisionWarning,
    Status,
)

if TYPE_CHECKING:
    from jaxsvi import examples, plot
    from jaxsvi._study.coverage import coverage_study
    from jaxsvi._study.grid import study_grid
    from jaxsvi._study.grid_study import GridStudy
    from jaxsvi._study.study import Study
else:
    __getattr__, __dir__ = _deferred(
        globals(),
        examples="jaxsvi.examples",
        plot="jaxsvi.plot",
        coverage_study="jaxsvi._study.coverage",
        Study="jaxsvi._study.study",
        study_grid="jaxsvi._study.grid",
        GridStudy="jaxsvi._study.grid_study",
    )

_keep_released_names()

__version__ = "0.1.0"

__all__ = [
    "AffineProblem",
    "Bootstrap",
    "Box",
    "Clustered",
    "CovarianceEstimator",
    "DataWarning",
    "Ellipsoid",
    "Extragradient",
    "FailureWarning",
    "Fit",
    "GridStudy",
    "HypothesisTest",
    "Interval",
    "IntervalMethod",
    "LimitLaw",
    "NeweyWest",
    "Nonlinearity",
    "NonlinearityWarning",
    "Orthant",
    "Polyhedron",
    "PrecisionWarning",
    "Problem",
    "Product",
    "ProjectedNewton",
    "Reals",
    "Recourse",
    "Regularity",
    "ScoreRegion",
    "SemismoothNewton",
    "Set",
    "Simplex",
    "Solution",
    "Solver",
    "Status",
    "Study",
    "Subsampling",
    "TreeFit",
    "TreeSolution",
    "TwoStageProblem",
    "coverage_study",
    "directional_derivative",
    "examples",
    "fit",
    "fit_batch",
    "hinge",
    "models",
    "normal_map",
    "normal_map_derivative",
    "parse_constraints",
    "plot",
    "score_region",
    "solve",
    "study_grid",
    "table",
    "use_all_cores",
    "use_disk_cache",
]
