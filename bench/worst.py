"""Search for the Gaussian experiments on which 90% intervals cover least.

For each kind of set and target, a tenth of the settings are drawn afresh. The rest disturb the
worst so far, and replace it unless coverage on the same draws rises. The last is judged on new
draws. With `--whole-intervals` it needs only the public interface, and so runs on any release.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from bench import gaussian, harness

DRAWS, FRESH_ROUNDS = 400, 25
# Method, q, and the settings for each kind of set, which its three targets share.
PLANS = {
    "robust-4": ("robust", 4, 3000),
    "robust-6": ("robust", 6, 1000),
    "robust-10": ("robust", 10, 300),
    "uniform-4": ("uniform", 4, 1000),
}


def disturbed(rng, numbers):
    size = rng.choice([0.15, 0.5, 1.0])
    return {
        name: a + size * rng.normal(size=a.shape) * (rng.random(a.shape) < 0.3)
        for name, a in numbers.items()
    }


def search(rng, method, q, count, kind, target, judge):
    """The worst setting's numbers, and its coverage on the search's draws and on new ones."""

    def hits(numbers, normals):
        return judge(gaussian.build(kind, numbers), normals, target, method=method)

    fixed, worst, least = rng.normal(size=(DRAWS, q)), None, np.inf
    for step in range(count):
        trial = gaussian.random_numbers(rng, q) if step <= count // 10 else disturbed(rng, worst)
        trial = {name: a.round(4) for name, a in trial.items()}
        coverage = hits(trial, fixed).mean(axis=0).min()
        if coverage <= least:
            worst, least = trial, coverage
    whole = gaussian.build(kind, worst).hits(fixed, target, method=method)
    np.testing.assert_array_equal(hits(worst, fixed), whole)
    fresh = np.concatenate([hits(worst, n) for n in rng.normal(size=(FRESH_ROUNDS, DRAWS, q))])
    return worst, least, fresh.mean(axis=0).min()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plans", nargs="+", choices=PLANS, default=list(PLANS))
    parser.add_argument("--kinds", nargs="+", choices=gaussian.KINDS, default=gaussian.KINDS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="Append each worst setting to this file.")
    parser.add_argument("--whole-intervals", action="store_true", help="Take no short cut.")
    arguments = parser.parse_args()
    if arguments.whole_intervals:
        judge = gaussian.Experiment.hits
    else:
        from bench.short_cut import hits as judge
    harness.start()
    print(harness.machine())
    print("| Plan | Set | Target | Worst setting | Its own draws | New draws |")
    for plan in arguments.plans:
        method, q, count = PLANS[plan]
        share = -(-count // len(gaussian.TARGETS))
        for kind in arguments.kinds:
            for index, target in enumerate(gaussian.TARGETS):
                rng = np.random.default_rng([arguments.seed, q, gaussian.KINDS.index(kind), index])
                numbers, own, fresh = search(rng, method, q, share, kind, target, judge)
                cells = (plan, kind, target, gaussian.describe(numbers), f"{own:.3f} | {fresh:.3f}")
                print(f"| {' | '.join(cells)} |", flush=True)
                if arguments.save:
                    found = {"against": method, "kind": kind, "target": target, "coverage": fresh}
                    with arguments.save.open("a") as file:
                        line = json.dumps(found | {"numbers": numbers}, default=np.ndarray.tolist)
                        print(line, file=file)


if __name__ == "__main__":
    main()
