"""What a checkpoint must share with the study that resumes from it."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxsvi._arguments import is_users
from jaxsvi._backend import Program
from jaxsvi._backend.tracing.fingerprint import fingerprint
from jaxsvi._inference.intervals.resampling import Resampling
from jaxsvi._inference.quantiles import hotelling_by_rank
from jaxsvi._status import warn
from jaxsvi._study.archive import Sums
from jaxsvi._study.study import ROBUST_VERSION, SCORE_VERSION, Study
from jaxsvi._study.tally import BY_CELLS, KEPT_STATISTICS, Plan, StudyInputs

T = TypeVar("T")

_EARLIER = "The checkpoint {} has tallies of an earlier release's {}"
_KINDS = {"robust": "robust intervals", "score": "score region for dependent rows"}


def probe_of(sums: Sums) -> np.ndarray:
    return np.concatenate([a.ravel()[:64] for _, a in sorted(sums.items())])


def settings_of(inputs: StudyInputs, plan: Plan, n: int, replicates: int) -> str:
    """As JSON, all that must match. If `code` matches too, the tallies need not be repeated."""

    def digest(tree: PyTree) -> str:
        arrays = (np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(tree))
        return hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()

    arguments, solver = inputs.arguments, plan.solver
    programs: tuple[PyTree, ...] = (
        inputs.sampler,
        arguments.f_n.program,
        arguments.f_n.loss,
        arguments.estimator,
    )
    programs += tuple(wanted for wanted in inputs.intervals if isinstance(wanted.method, Program))
    arrays, structure = jax.tree.flatten(programs)
    code = fingerprint([str(structure), *arrays])
    nodes = jax.tree.leaves(programs, is_leaf=lambda node: isinstance(node, Program))
    parts = [code, *(node.code.fingerprint for node in nodes if isinstance(node, Program))]
    is_known = all(part.is_complete for part in parts) and not (solver and is_users(solver, "step"))
    settings = {
        "key": np.asarray(jax.random.key_data(inputs.key)).tolist(),
        "n": n,
        "replicates": replicates,
        "levels": plan.levels,
        "methods": plan.methods,
        "dtype": str(inputs.z0.dtype),
        "set": digest(arguments.S._constraints(inputs.z0.dtype)),
        "start": digest(arguments.start),
        "solver": solver and [type(solver).__name__, solver.max_steps, solver.tolerance],
        "covariance": type(arguments.estimator).__name__,
        "code": code.digest if is_known else None,
    }
    if any(name.startswith("robust") for name in plan.methods):
        settings["robust"] = ROBUST_VERSION
    if any(name.startswith(BY_CELLS) for name in plan.methods):
        settings["jackknife"] = arguments.groups is not None
    if inputs.null is not None:
        settings["null"] = digest(inputs.null)
    resamplers = [w.method for w in inputs.intervals if isinstance(w.method, Resampling)]
    if resamplers:
        settings["draws"] = [repr(method) for method in resamplers]
    if inputs.score_critical is not None:
        count, critical = arguments.estimator.degrees_of_freedom(n) + 1, inputs.score_critical
        hotelling = [hotelling_by_rank(level, arguments.S.dim, count) for level in plan.levels]
        if not np.allclose(critical, hotelling):
            settings["score"] = SCORE_VERSION
        settings["allowance"] = inputs.score_groups is not None
    return json.dumps(settings)


def _outdated(study: Study, theirs: dict[str, Any], ours: dict[str, Any]) -> tuple[str, ...]:
    """The kinds of method whose tallies in a checkpoint would not be the same today."""
    is_same_study = all(ours[name] == theirs[name] for name in ("methods", "covariance"))
    has_earlier_score = is_same_study and theirs.get("score", 1) < ours.get("score", 1)
    return ("robust",) * study._has_earlier_robust_intervals + ("score",) * has_earlier_score


def _set_by_rounding(study: Study) -> set[str]:
    """The tallies that depend on a basis of Σ's null space, which is arbitrary beyond a line."""
    ranks = study._sums["statistic.rank"][: study.replicates]
    if np.all(ranks >= len(study.truth) - 1):
        return set()
    boxes = ("wald_z_simultaneous", "wald_x_simultaneous")
    return {name for name in study._sums if name.endswith(boxes)} | {"hits.ellipsoid"}


def _agree(name: str, theirs: np.ndarray, ours: np.ndarray, study: Study) -> bool:
    """Whether two tallies are equal up to rounding, which now and then decides a hit or a cell."""
    epsilon = float(np.finfo(study.truth.dtype).eps)
    if theirs.dtype.kind != "f":
        return bool(np.all(np.abs(theirs - ours) <= study.replicates * epsilon**0.75))
    if not name.startswith("statistic"):
        return np.allclose(theirs, ours, 0, epsilon**0.5 * np.max(np.abs(theirs)))
    # A large statistic comes from a nearly singular covariance, and has few good digits.
    is_same = np.isclose(1 / (1 + theirs), 1 / (1 + ours), 0, epsilon**0.25, equal_nan=True)
    return bool(np.mean(~is_same) <= 4 * epsilon**0.5)


def _can_be_reproduced(
    study: Study, names: set[str], repeat: Callable[[int], Sums], wholly: bool
) -> bool:
    """Whether today's F and sampler give these tallies. The first replicates are tried first."""
    first = min(study.replicates, KEPT_STATISTICS)
    for stop in sorted({first, study.replicates if wholly else first}):
        sums = repeat(stop)
        ready = [k for k in names if stop == study.replicates or k.startswith("statistic")]
        if not all(_agree(name, study._sums[name], sums[name], study) for name in ready):
            return False
    return True


def _in_every_process(holds: bool) -> bool:
    if jax.process_count() == 1:
        return holds
    return bool(np.all(multihost_utils.process_allgather(np.bool_(holds))))


def stored_at(path: Path, load: Callable[[Path], T]) -> T | None:
    if not (folder := path.resolve().parent).is_dir():
        raise FileNotFoundError(f"The folder of `checkpoint` does not exist: {folder}")
    return load(path) if path.exists() else None


def needs_saving(stored: Study, resumed: Study) -> bool:
    """Whether its code has changed, so that its replicates would be repeated at each resumption."""
    theirs, code = json.loads(stored._settings), json.loads(resumed._settings).get("code")
    return bool(code) and theirs.get("code", code) != code and jax.process_index() == 0


def resume(path: Path, study: Study, fresh: Study, repeat: Callable[[int], Sums]) -> Study:
    """The checkpoint's study, if it is this one. `repeat(k)` tallies the first k replicates."""
    if jax.process_count() > 1:
        multihost_utils.assert_equal(
            np.int32(study.replicates), "All processes must see `checkpoint`."
        )
    theirs, ours = json.loads(study._settings), json.loads(fresh._settings)
    code = ours.pop("code")
    has_same_code = study is fresh or _in_every_process(bool(code) and code == theirs.get("code"))
    changed = _set_by_rounding(study)
    # Without the same code, something that depends on every draw must be left to compare.
    witnesses = (
        ("low.",) if "code" in theirs else ("low.", "statistic.ellipsoid", "statistic.score")
    )
    if not (has_same_code or any(k.startswith(witnesses) for k in set(study._sums) - changed)):
        changed = set()
    outdated = _outdated(study, theirs, ours)
    # The score region's hits from before it allowed for skewness are counted again.
    recounted = (
        {"hits.score"} if "allowance" not in theirs and ours.pop("allowance", None) else set()
    )
    changed |= recounted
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
        changed |= {k for k in fresh._sums if k.partition(".")[2].startswith(outdated)}
        changed.discard("statistic.score")
    comparable = probe_of({k: np.full(a.shape, k not in changed) for k, a in fresh._sums.items()})
    different = [name for name in ours if ours[name] != theirs.get(name)]
    different += ["null"] * ("null" in theirs.keys() - ours.keys())
    slack = float(np.finfo(fresh.truth.dtype).eps) ** 0.5

    def close(a: np.ndarray, b: np.ndarray) -> bool:
        return a.shape == b.shape and np.allclose(a, b, rtol=slack, atol=slack**2, equal_nan=True)

    if not close(study.truth, fresh.truth):
        different.append("truth")
    # Version 1 kept no code, and repeating all of every such checkpoint would defeat its purpose.
    if not different and not (
        close(study._probe[comparable], fresh._probe[comparable])
        and (
            has_same_code
            or _can_be_reproduced(study, set(fresh._sums) - changed, repeat, "code" in theirs)
        )
    ):
        different.append("F, the sampler or the covariance")
    if different:
        raise ValueError(
            f"The checkpoint {path} is from a study with different settings: "
            f"{', '.join(different)}. Use another path, or delete it to start again."
        )
    if outdated:
        warn(f"{earlier}. Use another path to measure today's.")
        return study
    study = dataclasses.replace(study, _settings=fresh._settings)
    if recounted:
        sums = study._sums | {"hits.score": repeat(study.replicates)["hits.score"]}
        study = dataclasses.replace(study, _sums=sums, _probe=fresh._probe)
    return study
