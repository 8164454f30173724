"""The default solver on public test problems, and on 100,000 random ones."""

import warnings

import numpy as np

import jaxsvi as svi
from bench import harness
from tests import public_problems, random_problems
from tests.helpers import daqp_solution


def public():
    warnings.simplefilter("ignore", svi.FailureWarning)
    for family in ("classic", "lcp", "qp"):
        names = public_problems.names(family)
        print(f"\n{family}: {len(names)} problems")
        for case in map(getattr(public_problems, family), names):
            solutions = [svi.solve(case.f, case.S, start=start) for start in case.starts]
            statuses = {svi.Status(int(solution.status)).name for solution in solutions}
            residual = max(case.natural_residual(solution.x) for solution in solutions)
            objective = (
                f" objective {case.objective_error(np.asarray(solutions[0].x)):.0e}"
                if family == "qp"
                else ""
            )
            print(
                f"{case.name:32} q={case.S.dim:<4} starts={len(solutions)} {statuses} "
                f"residual {residual:.0e}{objective}",
                flush=True,
            )


def random(families=random_problems.FAMILIES):
    print(
        f"\n{'set':12}{'q':>4}{'problems':>10}{'failed':>8}"
        f"{'error':>9}{'from DAQP':>11}{'DAQP failed':>13}"
    )
    for family in families:
        solve = random_problems.solver_for(family)
        for q, count in {2: 10_000, 5: 10_000, 12: 8_400, 25: 3_500, 50: 1_500}.items():
            J, c, rows, x = random_problems.draw_many(0, family, q, count)
            solution = solve(J, c, rows)
            found, gaps = np.asarray(solution.x), []
            for k in range(0, count, 2):
                member = {name: value[k] for name, value in rows.items()}
                if family == "simplex":
                    member = {"A_eq": np.ones((1, q)), "b_eq": [member["total"]], "lower": 0}
                if family == "polyhedron":
                    # DAQP's tolerances are absolute, so it gets rows of unit length.
                    lengths = np.linalg.norm(member["A"], axis=1).clip(1e-300)
                    member |= {
                        "A": member["A"] / lengths[:, None],
                        "b": member["b"] / lengths + 1e-12,
                    }
                try:
                    gaps.append(np.abs(daqp_solution(J[k], c[k], **member) - found[k]).max())
                except AssertionError:
                    continue
            failed, error = int(np.sum(~solution.ok)), np.abs(found - x).max()
            print(
                f"{family:12}{q:4}{count:10}{failed:8}"
                f"{error:9.0e}{max(gaps):11.0e}{count // 2 - len(gaps):13}",
                flush=True,
            )


if __name__ == "__main__":
    harness.start()
    harness.run_sections({"public": public, "random": random})
