"""Keeps stored data opening: the classes that pickles name, and the states of older formats."""

import hashlib
import importlib
import sys
import types
from typing import Any

import numpy as np

from noisyvr_jax.problems.losses import get_loss

STORED = {
    "estimators": ("NoisyClassifier", "NoisyRegressor"),
    "estimators.cross_validated": ("NoisyClassifierCV", "NoisyRegressorCV"),
    "estimators.linear": ("NoisyClassifier", "NoisyRegressor", "_Run"),
    "optimizers.adaptive": ("AdaptiveState", "SlicedAdaptiveState"),
    "optimizers.averaging": ("AverageState",),
    "optimizers.lazy": ("LazyState",),
    "optimizers.probing": ("Findings",),
    "optimizers.proximal": ("ProximalState",),
    "optimizers.schedules": ("InverseTime",),
    "optimizers.smiso": ("SMISOState",),
    "optimizers.ssag": ("SSAGState",),
    "optimizers.ssaga": ("SSAGAState",),
    "optimizers.taylor_saga": ("TaylorSAGAState",),
    "problems.augmentation": ("Views",),
    "problems.boxes": ("Box", "_ByIdentity"),
    "problems.losses.log_link": ("Tweedie",),
    "problems.losses.regression": ("Huber", "Tweedie"),
    "problems.losses.residual": ("Huber",),
    "problems.noises": ("Dropout", "Gaussian", "Poisson"),
    "problems.params": ("Params",),
    "problems.penalties": ("L1", "Projection"),
    "problems.problem": ("Problem",),
    "problems.rows": ("DenseRows", "MappedRows", "SparseRows", "ViewRows"),
    "problems.task": ("Task",),
    "summaries": ("FitSummary",),
    "training.chunks": ("Capacity", "Moments"),
    "training.padding": ("Capacity", "Room"),
    "training.result": ("FitResult", "FitState"),
    "training.streaming": ("Moments", "Stream"),
    "tuning.paths": ("PathResult",),
}
"""Every module that a pickle may name, with its classes. One that moves gets a line in `MOVED`."""

MOVED = {
    "problems.boxes.Box": "_pytrees.Box",
    "problems.boxes._ByIdentity": "_pytrees._ByIdentity",
    "problems.losses.log_link.Tweedie": "problems.losses.regression.Tweedie",
    "problems.losses.residual.Huber": "problems.losses.regression.Huber",
    "problems.task.Task": "_migrations.Attributes",
    "training.padding.Capacity": "training.chunks.Capacity",
    "training.padding.Room": "training.chunks.Capacity",
    "training.streaming.Moments": "training.chunks.Moments",
}


class Attributes:
    """Takes the attributes of a stored object whose class is gone."""


def redirect(moved: dict[str, str]) -> None:
    """Makes each stored name lead to its class, even where its module is gone."""
    for stored, present in moved.items():
        (old_path, old_name), (path, name) = stored.rsplit(".", 1), present.rsplit(".", 1)
        found = getattr(importlib.import_module(f"{__package__}.{path}"), name)
        setattr(_module(f"{__package__}.{old_path}"), old_name, found)


def _module(path: str) -> types.ModuleType:
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        _module(path.rpartition(".")[0])
        return sys.modules.setdefault(path, types.ModuleType(path))


def upgrade_problem(state: dict[str, Any], problem_class: type) -> dict[str, Any]:
    """A pickled problem's public arguments. Formats 1 to 3 hold its inner attributes instead."""
    if "arguments" in state:
        return state
    old = vars(state["_task"])
    loss = old.get("loss_family") or old["loss_spec"]
    problem: Any = object.__new__(problem_class)
    vars(problem).update(
        old, loss_fn=get_loss(loss), classes=state["_classes"], mean_weight=state["_mean_weight"]
    )
    return problem.__getstate__()


def upgrade_estimator(estimator: Any) -> None:
    """Updates an unpickled estimator. A setting that it lacks has its dataclass default."""
    state = vars(estimator)
    if "l2_" in state and "l1_" not in state:
        estimator.l1_, estimator.l1s_ = estimator.l1, None
    if "_trained_hash" not in state and ("_stream" in state or "_run" in state):
        # Format 3 tells by a digest, `_answer`, whether the user has edited the model.
        digest = _sha256(*(np.asarray(state.get(x, 0), float) for x in ("coef_", "intercept_")))
        is_unedited = state.pop("_answer", digest if "_stream" in state else None) == digest
        estimator._trained_hash = estimator._model_hash() if is_unedited else ""


def upgrade_run(estimator: Any, parts: dict[str, list[Any]], problem_hash: str) -> None:
    """Gives a warm start's run the `problem_hash`, if it holds the old digest of these `parts`."""
    if isinstance(estimator._run.problem, str):
        return
    X = parts["X"][0] if len(parts["X"]) == 1 else _sha256(*parts["X"])
    values = [X, *parts["targets"], *parts["penalties"], *parts["flags"]]
    has_offset = parts["others"][-2] is not None
    if has_offset or estimator.bounds is not None or estimator.loss != type(estimator).loss:
        values += parts["others"]
    if estimator._run.problem == _sha256(*values):
        estimator._run = estimator._run._replace(problem=problem_hash)


def _sha256(*values: Any) -> bytes:
    """The digest of arrays, numbers, Nones and other digests that formats 2 and 3 hold."""
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, bytes):
            digest.update(value)
        else:
            array = np.ascontiguousarray(() if value is None else value)
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.digest()
