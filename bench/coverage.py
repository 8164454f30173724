"""Coverage and width of the regions and intervals, at 90% and 95%, as Markdown tables."""

import warnings
from functools import partial

import jax
import numpy as np

import jaxsvi as svi
from bench import coverage_settings as settings
from bench import (
    harness,
    kinks,
    network_coverage,
    programs,
    regressions,
    score_coverage,
    shape_coverage,
    small_samples,
)
from bench.few_events import few_events, overdispersion
from bench.harness import LEVELS, REPLICATES, pair, row
from bench.hypotheses import events, hypotheses
from bench.nonlinearity import nonlinearity
from bench.rivals import rivals

METHODS = ("wald_z", "robust_z", "robust_x")


def run(setting, methods, seed, **options):
    _, problem, sampler, n, z0 = setting
    key = jax.random.key(seed)
    return svi.coverage_study(
        key,
        problem,
        sampler,
        n=n,
        replicates=REPLICATES,
        truth=z0,
        levels=LEVELS,
        methods=methods,
        chunk_size=16,
        **options,
    )


def table(group):
    row("setting", "score", "Wald z", "robust z", "robust x", "width of z", "of x", "failed")
    ratios = []
    for seed, setting in enumerate(group()):
        study = run(setting, METHODS, seed)
        worst = [run(setting, ["score"], seed, covariance="sample").coverage["score"]]
        worst += [study.coverage[name].min(axis=1) for name in METHODS]
        ratios.append(study.width["robust_z"].mean(axis=1) / study.width["wald_z"].mean(axis=1))
        widths = pair(ratios[-1], 2), pair(study.width["robust_x"].mean(axis=1), 4)
        failed = sum(study.failures.values()) + max(a.max() for a in study.unbounded.values())
        row(setting.name, *map(pair, worst), *widths, failed)
    print(f"Mean width against Wald's: {pair(np.mean(ratios, axis=0))}\n")


def simultaneous():
    methods = ("wald_z_simultaneous", "robust_z_simultaneous", "robust_x_simultaneous")
    row("setting", "bounding box", "robust z", "robust x", "width of z")
    for seed, setting in enumerate(settings.drift()[2:5]):
        study = run(setting, methods, seed)
        ratio = study.width[methods[1]].mean(axis=1) / study.width[methods[0]].mean(axis=1)
        row(setting.name, *(pair(study.coverage[name]) for name in methods), pair(ratio, 2))


def model_hits(call, sampler, n, truth, key):
    result = call(*sampler(key, n))
    ends = [result.confidence_interval(level) for level in LEVELS]
    return [(low - 1e-12 <= truth) & (truth <= high + 1e-12) for low, high in ends], result.ok


def models():
    row("model", "n", "worst coordinate", "failed")
    for seed, (name, call, population, n) in enumerate(settings.ready_models()):
        hits = partial(model_hits, call, settings.resampler(*population), n, call(*population).x)
        keys = jax.random.split(jax.random.key(seed), REPLICATES)
        covered, ok = jax.lax.map(hits, keys, batch_size=16)
        row(name, n, pair(np.mean(covered, axis=1).min(axis=1)), int(np.sum(~ok)))


if __name__ == "__main__":
    harness.start()
    warnings.simplefilter("ignore", svi.FailureWarning)
    groups = (
        settings.drift,
        settings.far,
        settings.real,
        settings.ordered,
        settings.hard,
        settings.random,
    )
    sections = {group.__name__: partial(table, group) for group in groups}
    others = (
        simultaneous,
        models,
        *small_samples.SECTIONS,
        few_events,
        overdispersion,
        hypotheses,
        events,
        rivals,
        nonlinearity,
        score_coverage.score,
    )
    others += (
        *regressions.SECTIONS,
        *programs.SECTIONS,
        *kinks.SECTIONS,
        *network_coverage.SECTIONS,
        *shape_coverage.SECTIONS,
    )
    harness.run_sections(sections | {section.__name__: section for section in others})
