"""A few of the public problems run always, and the rest with the slow tests."""

import numpy as np
import pytest

import jaxsvi as svi
from tests import public_problems
from tests.helpers import needs_shared, quietly

pytestmark = needs_shared
QUICK = {"mathiesen_ncp", "lcp_CPS_2", "lcp_Pang_isolated_sol_perturbed", "QAFIRO"}


def cases(family):
    slow = pytest.mark.slow
    names = public_problems.names(family)
    return [pytest.param(name, marks=() if name in QUICK else slow) for name in names]


@pytest.mark.parametrize("name", cases("classic"))
def test_classic(name):
    case = public_problems.classic(name)
    for start in case.starts:
        assert case.natural_residual(svi.solve(case.f, case.S, start=start).x) < 1e-8


@pytest.mark.parametrize("name", cases("lcp"))
def test_lcp(name):
    case = public_problems.lcp(name)
    if case.data["solvable"]:
        assert case.natural_residual(svi.solve(case.f, case.S).x) < 1e-8
    else:
        assert quietly(svi.solve, case.f, case.S).status == svi.Status.NO_SOLUTION


@pytest.mark.parametrize("name", cases("qp"))
def test_qp(name):
    case = public_problems.qp(name)
    x = svi.solve(case.f, case.S).x
    assert case.natural_residual(x) < 1e-8
    assert case.objective_error(np.asarray(x)) < 1e-7
