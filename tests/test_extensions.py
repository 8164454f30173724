"""Users' own methods, estimators, solvers, sets and models, against the built-in ones."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsvi as svi
from tests.helpers import (
    close,
    counting_compilations,
    daqp_solution,
    location,
    quietly,
    regression_data,
    squares,
)
from tests.study_process import run

X, y = DATA = regression_data()
PROBLEM = svi.Problem(squares, svi.Orthant(3))
STRETCH = [np.ones(())]


class Delta(svi.IntervalMethod):
    def critical_value(self, level, count, q, degrees_of_freedom):
        return stats.norm.isf((1 - level) / 2 / count)

    def interval(self, fit, target, critical):
        G = target.sensitivity
        half = STRETCH[0] * critical * jnp.sqrt(jnp.diag(G @ fit.covariance @ G.T) / fit.n)
        return target.value - half, target.value + half


def test_an_interval_method_is_clipped_named_and_never_stale():
    fit = svi.fit(PROBLEM, DATA)
    paper = fit.confidence_interval(of="z", method="wald")
    close(fit.confidence_interval(of="z", method=Delta()), paper)
    free = np.asarray(fit.x) > 0
    assert 0 < free.sum() < 3
    expected = np.where(free, np.maximum(paper, 0), 0)
    close(np.array(fit.confidence_interval(method=Delta())), expected)
    assert fit.summary(method=Delta()).title.startswith("95% delta intervals")
    with counting_compilations() as events:
        fit.confidence_interval(0.9, of="z", method=Delta())
    assert events == []
    STRETCH[0] = 2 * STRETCH[0]
    try:
        close(
            fit.confidence_interval(of="z", method=Delta()).high - fit.z, 2 * (paper.high - fit.z)
        )
    finally:
        STRETCH[0] = STRETCH[0] / 2


def test_an_interval_method_on_a_batch_with_a_failure():
    data = np.array([[[1.0], [2], [6]], [[1], [np.nan], [6]]])
    fits = quietly(svi.fit_batch, svi.Problem(location, svi.Reals(1)), data, covariance="sample")
    low, high = fits.confidence_interval(of=lambda x: 2 * x[0], method=Delta())
    close((low[0], high[0]), stats.norm.interval(0.95, 6, 2 * stats.sem(data[0, :, 0])))
    assert np.isnan([low[1], high[1]]).all()


def test_a_study_tallies_a_users_method(tmp_path):
    options = {"replicates": 64, "checkpoint": tmp_path / "study.npz"}
    study = run(methods=["wald_z", (Delta(), "z")], **options)
    assert study.methods == ("wald_z", "delta_z")
    for figures in (study.coverage, study.low, svi.Study.load(options["checkpoint"]).high):
        close(figures["delta_z"], figures["wald_z"])
    with pytest.raises(ValueError, match="two named 'delta_x'"):
        run(methods=[Delta(), Delta()])


@dataclasses.dataclass
class Related(svi.CovarianceEstimator):
    matrix: np.ndarray
    groups_less_one: int = 59

    def sum_of_products(self, deviations):
        return deviations.T @ self.matrix @ deviations

    def degrees_of_freedom(self, n):
        return self.groups_less_one


def test_an_estimator_gets_the_divisor_and_the_weights():
    labels, weights = np.arange(60) // 5, np.linspace(1, 2, 60)
    ours = Related(np.equal.outer(labels, labels) * 1.0, 11)
    fit, clustered = (
        svi.fit(PROBLEM, DATA, covariance=c, weights=weights) for c in (ours, svi.Clustered(labels))
    )
    close((fit.covariance, fit.corrected_covariance), (clustered.covariance,) * 2)
    assert "with 11 degrees of freedom" in repr(fit.summary())
    ours.matrix = -ours.matrix
    failed = quietly(svi.fit, PROBLEM, DATA, covariance=ours, weights=weights)
    assert failed.status == svi.Status.NON_FINITE


class Gradient(svi.Solver):
    def __init__(self, length):
        super().__init__()
        self.length = length

    def step(self, problem, iterate, state):
        return iterate.x - self.length * iterate.value, state


class Budget(svi.Set):
    def __init__(self, total):
        self.total = total

    def describe(self):
        return {"A": np.ones((1, 3)), "b": self.total, "lower": 0}


@pytest.mark.slow
def test_a_solver_on_a_users_set_is_checked_and_has_derivatives():
    J, c = X.T @ X / 60, -X.T @ y / 60

    def solved(total, length):
        return svi.solve(lambda x: J @ x + c, Budget(total), solver=Gradient(length))

    expected = daqp_solution(J, c, np.ones((1, 3)), [0.3], lower=0)
    solution = solved(0.3, 0.5)
    close(solution.x, expected)
    close(solution.multipliers.inequality, -(J @ expected + c)[:1])
    assert solution.ok
    close(jax.grad(lambda total: solved(total, 0.5).x.sum())(0.3), 1)
    assert quietly(solved, 30.0, 0.0).status == svi.Status.NOT_CONVERGED


@pytest.mark.slow
def test_a_set_goes_wherever_a_polyhedron_does():
    S, z = Budget(1.0), np.array([1.0, 1, -1])
    close(jax.jit(lambda S: S.project(z))(S), [0.5, 0.5, 0])
    assert (S.dim, svi.Product(S, svi.Reals(1)).dim, svi.Problem(squares, S).S.dim) == (3, 4, 3)
    for built_in in (svi.Simplex(3), svi.Box(0, [1, 2, 3]), svi.Product(S)):
        close(svi.Polyhedron(**built_in.describe()).project(z), built_in.project(z))


def test_a_model_reports_functions_of_its_variables():
    result = svi.models.Model(PROBLEM, DATA, ["a", "b"], report=[[1, 1, 0], [0, 0, 2]]).fit()
    fit = svi.fit(PROBLEM, DATA)
    close(result.x, [fit.x[0] + fit.x[1], 2 * fit.x[2]])
    assert result.names == ("a", "b")


def test_a_reports_columns_are_matched_by_name():
    report = pd.DataFrame([[1, -1]], columns=["b", "a"])
    model = svi.models.Model(PROBLEM, DATA, ["gap"], report=report, variable_names=list("abc"))
    x = svi.fit(PROBLEM, DATA).x
    close(model.fit().x, [x[1] - x[0]])


def test_subclasses_of_the_built_in_ones():
    class ByFive(svi.Clustered):
        def __init__(self):
            super().__init__(np.arange(60) // 5)

    class Logged(svi.Extragradient):
        def step(self, problem, iterate, state):
            return super().step(problem, iterate, state)

    cubes = svi.Problem(lambda x, y: x**3 - y, svi.Reals(1))
    fit = svi.fit(cubes, 8 + y - y.mean(), solver=Logged(), covariance=ByFive())
    close((fit.x, fit.jacobian), (2, 12))
    assert fit.degrees_of_freedom == 11


class Overriding(svi.NeweyWest):
    def degrees_of_freedom(self, n):
        return 5


class Misshapen(Delta, svi.CovarianceEstimator):
    def interval(self, fit, target, critical):
        return target.value[0], target.value[0]

    def sum_of_products(self, deviations):
        return deviations


class Stateless(svi.Solver):
    def step(self, problem, iterate, state):
        return iterate.x[:1], state


MISTAKES = {
    "`interval` must return": lambda: svi.fit(PROBLEM, DATA).confidence_interval(
        method=Misshapen()
    ),
    "instance of an IntervalMethod": lambda: svi.fit(PROBLEM, DATA).summary(method=Delta),
    "`covariance` must return shape": lambda: svi.fit(PROBLEM, DATA, covariance=Misshapen()),
    "overrides a built-in": lambda: svi.fit(PROBLEM, DATA, covariance=Overriding()),
    "lose the names": lambda: svi.Product(svi.Box({"a": 0}, 1), svi.Reals(1)).describe(),
    "Pass an instance": lambda: svi.fit(PROBLEM, DATA, covariance=Related),
    "cannot resample": lambda: svi.score_region(
        PROBLEM, DATA, covariance=Related(np.eye(60)), bootstrap=99, key=jax.random.key(0)
    ),
    "`step` must return a point": lambda: svi.fit(PROBLEM, DATA, solver=Stateless()),
    "must be hashable": lambda: svi.fit(PROBLEM, DATA, solver=Gradient(np.ones(3))),
    "`report` must have shape": lambda: svi.models.Model(PROBLEM, DATA, ["a"], report=[1, 1]).fit(),
    "`names` must be a list of 3": lambda: svi.models.Model(PROBLEM, DATA, ["a"]).fit(),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
