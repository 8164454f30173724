"""What a checkpoint must share with the study that resumes from it."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxsvi._study.study import ROBUST_VERSION, Study
from jaxsvi._study.tally import Experiment, Plan

_EARLIER = "The checkpoint {} has tallies of an earlier release's robust intervals"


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
    return json.dumps(settings)


def _require_finished(path: Path, study: Study, replicates: int) -> None:
    # With no other method in it, nothing could show that it comes from the same F and sampler.
    if study.replicates < replicates or all(name.startswith("robust") for name in study.methods):
        raise ValueError(
            f"{_EARLIER.format(path)}, and they cannot be mixed with today's. It is left as it is, "
            "and `Study.load` opens it. Use another path to start again."
        )


def resume(path: Path, fresh: Study) -> Study:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of `checkpoint` does not exist: {path.parent}")
    study = Study.load(path) if path.exists() else fresh
    theirs, ours = json.loads(study._settings), json.loads(fresh._settings)
    comparable = np.ones(fresh._probe.shape, bool)
    if study._has_earlier_robust_intervals:
        _require_finished(path, study, theirs["replicates"])
        ours.pop("robust", None)
        comparable = probe_of(
            {k: np.full(a.shape, "robust" not in k) for k, a in fresh._sums.items()}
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
    if study._has_earlier_robust_intervals:
        warnings.warn(
            f"{_EARLIER.format(path)}. Use another path to measure today's.", stacklevel=3
        )
    if jax.process_count() > 1:
        multihost_utils.assert_equal(
            np.int32(study.replicates), "All processes must see `checkpoint`."
        )
    return study
