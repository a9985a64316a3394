"""Keeps stored data opening: the classes that pickles name, and the states of older formats."""

import importlib
import sys
import types
from typing import Any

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
    "problems.boxes": ("Box",),
    "problems.losses.log_link": ("Tweedie",),
    "problems.losses.residual": ("Huber",),
    "problems.noises": ("Dropout", "Gaussian", "Poisson"),
    "problems.params": ("Params",),
    "problems.penalties": ("L1", "Projection"),
    "problems.problem": ("Problem",),
    "problems.rows": ("DenseRows", "MappedRows", "SparseRows", "ViewRows"),
    "problems.task": ("Task",),
    "summaries": ("FitSummary",),
    "training.chunks": ("Moments",),
    "training.padding": ("Capacity", "Room"),
    "training.result": ("FitResult", "FitState"),
    "training.streaming": ("Moments", "Stream"),
    "tuning.paths": ("PathResult",),
}
"""Every module that a pickle may name, with its classes. One that moves gets a line in `MOVED`."""

MOVED = {
    "training.padding.Room": "training.padding.Capacity",
    "training.streaming.Moments": "training.chunks.Moments",
}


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


def upgrade_estimator(estimator: Any) -> None:
    """Gives an unpickled estimator the attributes that format 2 lacks."""
    state = vars(estimator)
    if "_stream" in state and "_answer" not in state:
        estimator._answer = estimator._fingerprint()
    if "l2_" in state and "l1_" not in state:
        estimator.l1_, estimator.l1s_ = estimator.l1, None
