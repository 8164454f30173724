"""Take a fit's jackknife over rows that stand in for its own."""

import jax.numpy as jnp

from jaxsvi._affine.tableau import cell_at
from jaxsvi._backend import entry_point
from jaxsvi._fit.arguments import FitArguments
from jaxsvi._fit.padding import padded_arguments, padded_fit, without_padded_rows
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.jackknife import Jackknife, NewtonStep
from jaxsvi._inference.covariance.passes import run_jackknife
from jaxsvi._inference.estimate import Estimate, inverses, linearisation
from jaxsvi._problem.sample_average import SampleAverage


@entry_point()
def newton_step(fit: Estimate) -> NewtonStep:
    """For a fit with no estimated constraints."""
    (system, tableau), n = cell_at(*linearisation(fit)), jnp.asarray(fit._n, fit.x.dtype)
    inverse = inverses(fit.S, system, tableau)[1] / n
    return NewtonStep(n, fit.x, fit._value, fit.jacobian, inverse, system.scale[: len(fit.x)])


@entry_point()
def _jackknife(fit: Estimate, f_n: SampleAverage, groups: Groups) -> Jackknife:
    return run_jackknife(f_n, newton_step(fit), groups, fit.covariance)


def jackknife_over(fit: Estimate, rows: FitArguments) -> Jackknife:
    padded = padded_arguments(rows)
    assert padded.groups is not None
    return without_padded_rows(_jackknife(padded_fit(fit), padded.f_n, padded.groups), fit.n)
