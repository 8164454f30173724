"""Search for the Gaussian experiments on which an interval covers least.

Each descent draws settings at random, and then disturbs the worst for as long as it gets worse.
Where no kink is near, every setting keeps its level exactly, and a search would stall there. So a
descent is first lured towards a biased estimate, and a truth that took many cells to reach counts
as part of a miss. The worst settings are judged on new draws.
"""

import argparse
import itertools
import json
import time
from functools import partial
from pathlib import Path

import numpy as np

from bench import gaussian, groups, harness, reach

PLANS = {
    "5": [1] * 5,
    "10": [1] * 10,
    "27": [1, 1, 1, 12, 12],
    "32": [1, 1, 30],
    "40": [1, 1, 2, 6, 15, 15],
    "100": [1, 1, 2, 32, 64],
    "200": [1, 1, 2, 64, 132],
}
DRAWS = 32  # At a time. A trial that is plainly no worse gets no more.
BATCHES, NEW_BATCHES = 4, 64
RANDOM_STEPS, STEPS, STEPS_ON_THE_SAME_DRAWS = 40, 1000, 50


def disturbed(rng, numbers):
    size, share = rng.choice([0.1, 0.3, 1.0]), rng.choice([0.05, 0.2, 0.6])
    moved = {
        name: a + size * rng.normal(size=a.shape) * (rng.random(a.shape) < share)
        for name, a in numbers.items()
    }
    # The hardest truths are often exactly on their kinks.
    moved["z0"] *= rng.random(moved["z0"].shape) > share / 4
    return moved


def badness(outcome, lure):
    is_missed, errors, visits = outcome
    effort = np.log(np.maximum(visits, 1)) ** 2 / 100
    return is_missed + effort + lure * np.log1p(np.minimum(np.abs(errors), 100))


def descend(rng, sizes, judge, deadline):
    """The worst setting's numbers, and how many were tried."""
    worst, strength = groups.random_numbers(rng, sizes), rng.choice([0.02, 0.1, 0.5])
    for step in range(STEPS):
        if time.monotonic() > deadline:
            break
        if step % STEPS_ON_THE_SAME_DRAWS == 0:
            lure = strength * max(1 - 1.25 * step / STEPS, 0) ** 2
            draws = rng.normal(size=(BATCHES, DRAWS, sum(sizes)))
            to_beat = np.cumsum([badness(judge(worst, batch), lure).sum() for batch in draws])
        trial = groups.random_numbers(rng, sizes) if step < RANDOM_STEPS else disturbed(rng, worst)
        trial, totals = {name: a.round(4) for name, a in trial.items()}, [0]
        for done, batch in enumerate(draws, 1):
            totals.append(totals[-1] + badness(judge(trial, batch), lure).sum())
            if totals[-1] < to_beat[done - 1] * (done / BATCHES) ** 0.2:
                break
        else:
            worst, to_beat = trial, totals[1:]
    return worst, step


def coverage(rng, sizes, judge, numbers, batches):
    draws = rng.normal(size=(batches, DRAWS, sum(sizes)))
    return 1 - np.mean([judge(numbers, batch).is_missed for batch in draws])


def search(rng, kind, sizes, seconds, outcome):
    """The worst of the descents, which take the targets in turn."""

    def judge(target, numbers, normals):
        return outcome(kind, target, groups.arrays(kind, sizes, numbers), normals)

    for target in gaussian.TARGETS:  # Compilation does not count.
        coverage(rng, sizes, partial(judge, target), groups.random_numbers(rng, sizes), 1)
    deadline, found, tried = time.monotonic() + seconds, [], 0
    for target in itertools.cycle(gaussian.TARGETS):
        numbers, steps = descend(rng, sizes, partial(judge, target), deadline)
        found.append((coverage(rng, sizes, partial(judge, target), numbers, 12), target, numbers))
        tried += steps
        if time.monotonic() > deadline:
            break
    _, target, numbers = min(found, key=lambda one: one[0])
    least = coverage(rng, sizes, partial(judge, target), numbers, NEW_BATCHES)
    return {"target": target, "coverage": least, "numbers": numbers}, tried


def main(outcome=reach.outcome):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plans", nargs="+", choices=PLANS, default=list(PLANS))
    parser.add_argument("--kinds", nargs="+", choices=gaussian.KINDS, default=gaussian.KINDS)
    parser.add_argument("--levels", nargs="+", type=float, default=[0.99, 0.9])
    parser.add_argument("--method", choices=("robust", "uniform"), default="robust")
    parser.add_argument("--seconds", type=float, default=300, help="For each row of the table.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="Append each worst setting to this file.")
    given = parser.parse_args()
    harness.start(devices=1)
    print(harness.machine())
    harness.row("Level", "Groups", "Set", "Settings", "Worst target", "Its coverage")
    for level, plan, kind in itertools.product(given.levels, given.plans, given.kinds):
        sizes, options = PLANS[plan], {"method": given.method, "level": level}
        rng = np.random.default_rng([given.seed, sum(sizes), gaussian.KINDS.index(kind)])
        worst, tried = search(rng, kind, sizes, given.seconds, partial(outcome, **options))
        harness.row(level, sizes, kind, tried, worst["target"], f"{worst['coverage']:.3f}")
        if given.save:
            line = options | {"kind": kind, "sizes": sizes} | worst
            with given.save.open("a") as file:
                print(json.dumps(line, separators=",:", default=np.ndarray.tolist), file=file)


if __name__ == "__main__":
    main()
