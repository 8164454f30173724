"""The numerical section of Shu Lu's paper, reproduced beside its published counts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsvi import examples, plot
from jaxsvi._fit.fit import fit
from jaxsvi._fit.result import Fit
from jaxsvi._fit.score_region import score_region
from jaxsvi._study.coverage import PAPERS_METHODS
from jaxsvi._study.grid import study_grid
from jaxsvi._study.study import Study
from jaxsvi._tables import Table

EXAMPLES = {"q2": examples.two_dimensional()} | {
    f"e{k}": examples.ten_dimensional(k) for k in (1, 2, 3)
}

# Out of 200, at 90%, 95% and 99%: the simultaneous intervals, the first z and the last z.
PUBLISHED = {
    ("q2", 10): ((171, 180, 187), (164, 185, 194), (159, 175, 191)),
    ("q2", 30): ((184, 192, 197), (172, 188, 198), (176, 186, 196)),
    ("e1", 50): ((198, 199, 200), (156, 178, 194), (173, 183, 195)),
    ("e2", 50): ((196, 198, 200), (172, 186, 192), (176, 188, 197)),
    ("e3", 50): ((197, 197, 198), (164, 179, 195), (172, 184, 195)),
}


class Setting(NamedTuple):
    example: str
    n: int

    def __repr__(self) -> str:
        return f"{self.example}, n = {self.n}"


def run(settings: Sequence[Setting], replicates: int, seed: int) -> dict[Setting, Study]:
    key = jax.random.key(seed)

    def make(setting: Setting) -> dict[str, Any]:
        example = EXAMPLES[setting.example]
        # Each example has its own stream, which does not depend on what else is run.
        own = jax.random.fold_in(key, list(EXAMPLES).index(setting.example))
        drawn = {"key": own, "sampler": example.sampler, "n": setting.n}
        return drawn | {"problem": example.problem, "truth": example.z0}

    # As in the paper, Σ is the plain sample covariance, with no allowance for skewness.
    options: Any = {"replicates": replicates, "methods": PAPERS_METHODS, "covariance": "sample"}
    grid = study_grid(key, make, {"setting": settings}, **options)
    return dict(zip(settings, grid.studies, strict=True))


def worked_fit() -> Fit:
    return fit(EXAMPLES["q2"].problem, examples.worked_case())


def _pairs(ends: Any, digits: int) -> list[str]:
    return [f"[{a:.{digits}f}, {b:.{digits}f}]" for a, b in zip(*np.asarray(ends), strict=True)]


def worked_report() -> str:
    result = worked_fit()
    region, matrix = result.ellipsoid(0.9), np.asarray(result.normal_jacobian)
    form = matrix.T @ np.linalg.solve(result.covariance, matrix)
    individual = result.confidence_interval(0.9, of="z", method="wald")
    columns = {
        "": ["z[0]", "z[1]"],
        "estimate": [f"{z:.4f}" for z in result.z],
        "90% simultaneous": _pairs(region.bounding_box(), 2),
        "90% individual": _pairs(individual, 2),
    }
    return (
        f"The worked case: q2, n = 10\n{Table(columns).text()}\n"
        f"M' inv(Sigma) M = {form.round(3).tolist()}\n"
        f"The statistic at z0 is {region.statistic([0, 0]):.2f}, "
        f"against a critical value of {region.critical_value:.3f}."
    )


def coverage_report(setting: Setting, study: Study) -> str:
    coverage = study.coverage
    columns: dict[str, list[str]] = {"level": [f"{level:.0%}" for level in study.levels]}
    columns |= {name: [f"{p:.3f}" for p in coverage[name]] for name in ("ellipsoid", "score")}
    intervals = {
        "simultaneous": coverage["wald_z_simultaneous"],
        "first z": coverage["wald_z"][:, 0],
        "last z": coverage["wald_z"][:, -1],
    }
    for k, (name, rates) in enumerate(intervals.items()):
        counts = (
            [f" ({c}/200)" for c in PUBLISHED[setting][k]] if setting in PUBLISHED else [""] * 3
        )
        columns[name] = [f"{p:.3f}{count}" for p, count in zip(rates, counts, strict=True)]
    simultaneous, individual = (
        _pairs((study.low[name][0], study.high[name][0]), 3)
        for name in ("wald_z_simultaneous", "wald_z")
    )
    largest_error = max(error.max() for error in study.error.values())
    return "\n".join(
        [
            f"{setting}: coverage in {study.replicates:,} replicates"
            + (" (the paper's counts in brackets)" if setting in PUBLISHED else ""),
            Table(columns).text(),
            *(
                f"Average 90% intervals, {name} z: "
                f"simultaneous {simultaneous[j]}, individual {individual[j]}"
                for name, j in (("first", 0), ("last", -1))
            ),
            f"Monte Carlo error at most {largest_error:.4f}. Failures: {study._listed_failures()}.",
        ]
    )


def save_figures(folder: Path, studies: dict[Setting, Study], seed: int) -> None:
    from matplotlib.figure import Figure

    example = EXAMPLES["q2"]
    figure = Figure(figsize=(14, 4.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plot.regions(worked_fit(), truth=example.z0, ax=left).set_title("The worked case, n = 10")
    samples = example.sampler(jax.random.key(seed), 30)
    larger = fit(example.problem, samples)
    plot.regions(larger, truth=example.z0, ax=middle).set_title("A new sample, n = 30")
    region = score_region(example.problem, samples, 0.9)
    plot.score_region(region, larger, truth=example.z0, ax=right).set_title("Its score region")
    figure.savefig(folder / "regions.png", dpi=150)
    for setting, study in studies.items():
        figure = Figure(figsize=(9, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        plot.qq(study, ax=left)
        plot.coverage(study, ax=right)
        figure.suptitle(str(setting))
        figure.savefig(folder / f"{setting.example}_n{setting.n}.png", dpi=150)
