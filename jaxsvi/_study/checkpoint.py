"""What a checkpoint must share with the study that resumes from it."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxsvi._inference.quantiles import hotelling_by_rank
from jaxsvi._study.study import ROBUST_VERSION, SCORE_VERSION, Study
from jaxsvi._study.tally import BY_CELLS, Experiment, Plan

_EARLIER = "The checkpoint {} has tallies of an earlier release's {}"
_KINDS = {"robust": "robust intervals", "score": "score region for dependent rows"}


def probe_of(sums: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([a.ravel()[:64] for _, a in sorted(sums.items())])


def settings_of(experiment: Experiment, plan: Plan, n: int, replicates: int) -> str:
    """All that can be compared exactly. F and the sampler are compared by what they do."""

    def digest(tree: Any) -> str:
        arrays = (np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(tree))
        return hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()

    request, solver = experiment.request, plan.solver
    settings = {
        "key": np.asarray(jax.random.key_data(experiment.key)).tolist(),
        "n": n,
        "replicates": replicates,
        "levels": plan.levels,
        "methods": plan.methods,
        "dtype": str(experiment.z0.dtype),
        "set": digest(request.S._constraints(experiment.z0.dtype)),
        "start": digest(request.start),
        "solver": solver and [type(solver).__name__, solver.max_steps, solver.tolerance],
        "covariance": type(request.estimator).__name__,
    }
    if any(name.startswith("robust") for name in plan.methods):
        settings["robust"] = ROBUST_VERSION
    if any(name.startswith(BY_CELLS) for name in plan.methods):
        settings["jackknife"] = request.groups is not None
    if "score" in plan.methods:
        count, critical = request.estimator._degrees_of_freedom(n) + 1, experiment.score_critical
        hotelling = [hotelling_by_rank(level, request.S.dim, count) for level in plan.levels]
        if not np.allclose(critical, hotelling):
            settings["score"] = SCORE_VERSION
    return json.dumps(settings)


def _outdated(study: Study, theirs: dict[str, Any], ours: dict[str, Any]) -> tuple[str, ...]:
    """The kinds of method whose tallies in a checkpoint would not be the same today."""
    is_same_study = all(ours[name] == theirs[name] for name in ("methods", "covariance"))
    has_earlier_score = is_same_study and theirs.get("score", 1) < ours.get("score", 1)
    return ("robust",) * study._has_earlier_robust_intervals + ("score",) * has_earlier_score


def resume(path: Path, fresh: Study) -> Study:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of `checkpoint` does not exist: {path.parent}")
    study = Study.load(path) if path.exists() else fresh
    theirs, ours = json.loads(study._settings), json.loads(fresh._settings)
    comparable = np.ones(fresh._probe.shape, bool)
    outdated = _outdated(study, theirs, ours)
    earlier = _EARLIER.format(path, " and ".join(_KINDS[kind] for kind in outdated))
    if outdated:
        # With robust intervals alone, nothing could show that F and the sampler are the same.
        only_robust = all(name.startswith("robust") for name in study.methods)
        if study.replicates < theirs["replicates"] or only_robust:
            raise ValueError(
                f"{earlier}, and they cannot be mixed with today's. It is left as it is, and "
                "`Study.load` opens it. Use another path to start again."
            )
        ours = {name: ours[name] for name in ours if name not in (*outdated, "jackknife")}
        changed = {k for k in fresh._sums if k.partition(".")[2].startswith(outdated)}
        changed.discard("statistic.score")
        comparable = probe_of(
            {k: np.full(a.shape, k not in changed) for k, a in fresh._sums.items()}
        )
    different = [name for name in ours if ours[name] != theirs.get(name)]
    slack = float(np.finfo(fresh.truth.dtype).eps) ** 0.5

    def close(a: np.ndarray, b: np.ndarray) -> bool:
        return a.shape == b.shape and np.allclose(a, b, rtol=slack, atol=slack**2, equal_nan=True)

    if not close(study.truth, fresh.truth):
        different.append("truth")
    if not different and not close(study._probe[comparable], fresh._probe[comparable]):
        different.append("F, the sampler or the covariance")
    if different:
        raise ValueError(
            f"The checkpoint {path} is from a study with different settings: "
            f"{', '.join(different)}. Use another path, or delete it to start again."
        )
    if outdated:
        warnings.warn(f"{earlier}. Use another path to measure today's.", stacklevel=3)
    if jax.process_count() > 1:
        multihost_utils.assert_equal(
            np.int32(study.replicates), "All processes must see `checkpoint`."
        )
    return study
