"""Confidence regions and intervals for stochastic variational inequalities."""

from jaxsvi import examples, models, plot
from jaxsvi._inference.covariance.estimators import Clustered, NeweyWest
from jaxsvi._inference.ellipsoid import Ellipsoid, Interval
from jaxsvi._inference.estimate import fit
from jaxsvi._inference.fit import Fit
from jaxsvi._inference.limit_law import LimitLaw
from jaxsvi._inference.nonlinearity import Nonlinearity
from jaxsvi._inference.regularity import Regularity
from jaxsvi._inference.score import ScoreRegion
from jaxsvi._inference.score_region import score_region
from jaxsvi._problem.problem import AffineProblem, Problem
from jaxsvi._sets.base import Set
from jaxsvi._sets.box import Box, Orthant, Reals
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._sets.product import Product
from jaxsvi._sets.simplex import Simplex
from jaxsvi._solvers.directional import directional_derivative, normal_map, normal_map_derivative
from jaxsvi._solvers.extragradient import Extragradient
from jaxsvi._solvers.projected_newton import ProjectedNewton
from jaxsvi._solvers.semismooth_newton import SemismoothNewton
from jaxsvi._solvers.solution import Solution, solve
from jaxsvi._status import (
    DataWarning,
    FailureWarning,
    NonlinearityWarning,
    PrecisionWarning,
    Status,
)
from jaxsvi._study.batch import fit_batch
from jaxsvi._study.coverage import coverage_study
from jaxsvi._study.devices import use_all_cores
from jaxsvi._study.study import Study
from jaxsvi._versions import warn_of_faulty_jaxlib as _warn_of_faulty_jaxlib

_warn_of_faulty_jaxlib()

__version__ = "0.1.0"

__all__ = [
    "AffineProblem",
    "Box",
    "Clustered",
    "DataWarning",
    "Ellipsoid",
    "Extragradient",
    "FailureWarning",
    "Fit",
    "Interval",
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
    "Regularity",
    "ScoreRegion",
    "SemismoothNewton",
    "Set",
    "Simplex",
    "Solution",
    "Status",
    "Study",
    "coverage_study",
    "directional_derivative",
    "examples",
    "fit",
    "fit_batch",
    "models",
    "normal_map",
    "normal_map_derivative",
    "plot",
    "score_region",
    "solve",
    "use_all_cores",
]
