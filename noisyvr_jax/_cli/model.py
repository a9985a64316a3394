"""The command's model: what it predicts, and its `.npz` file.

"The saved model" in `docs/command-line.md` has the format. Keys may be added, never changed.
"""

import dataclasses
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from noisyvr_jax.problems.losses import LOSSES, Huber, Loss, Tweedie, get_loss
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of

_FORMAT_VERSION = 1

FAMILIES: dict[str, Any] = {"tweedie": (Tweedie, "power"), "huber": (Huber, "delta")}
"""The losses that have a setting, and the name of its flag and key."""


class TrainedModel(NamedTuple):
    """All that predictions need. `classes` is empty for real targets."""

    coef: np.ndarray
    intercept: np.ndarray
    classes: np.ndarray
    zero_based: bool
    loss: Loss

    def scores(self, X: Any) -> np.ndarray:
        return np.asarray(X @ self.coef + self.intercept, float)

    def predictions(self, z: np.ndarray) -> np.ndarray:
        """Labels or values. The AUC loss learns no threshold, so its values are the scores."""
        if self.loss.log_link is not None:
            with np.errstate(over="ignore"):
                return np.exp(z)
        if self.loss.labels == "real" or self.loss.pairs:
            return z
        return self.classes[z.argmax(axis=1) if z.ndim == 2 else (z > 0).astype(int)]

    def probabilities(self, z: np.ndarray) -> np.ndarray:
        """A column for each class, or none if the loss gives no probabilities."""
        if not self.loss.flat_tails:
            return np.empty((len(z), 0))
        return scipy.special.softmax(z if z.ndim == 2 else np.c_[np.zeros_like(z), z], axis=1)


def of(problem: Problem, params: Params, zero_based: bool) -> TrainedModel:
    coef, intercept = params
    return TrainedModel(
        np.asarray(coef),
        np.zeros(coef.shape[1:], coef.dtype) if intercept is None else np.asarray(intercept),
        np.array(problem.classes or (), float),
        zero_based,
        task_of(problem).loss,
    )


def stored(model: TrainedModel, problem: Problem, objective: Sequence[float]) -> dict[str, Any]:
    """The file's arrays."""
    noise = problem.noise
    arrays = model._asdict() | {
        "format_version": _FORMAT_VERSION,
        "loss": model.loss.name,
        "noise": "none" if noise is None else type(noise).__name__.lower(),
        "noise_level": 0.0 if noise is None else dataclasses.astuple(noise)[0],
        "l2": problem.l2,
        "l1": 0.0 if problem.penalty is None else problem.penalty.weight,
        "objective": objective,
    }
    return arrays | ({} if isinstance(problem.loss, str) else dataclasses.asdict(problem.loss))


def load(path: Path) -> TrainedModel:
    """Reads a file of any format so far. A `ValueError` says what is wrong with any other."""
    try:
        return _checked(_read(path))
    except ValueError as error:
        raise ValueError(f"--load {path}: {error}") from None


def _read(path: Path) -> dict[str, np.ndarray]:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError("it is not a model from --save, which is an .npz file")
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return {key: np.asarray(x) for key, x in arrays.items()}
        except Exception as error:  # zipfile, zlib and NumPy raise many kinds between them.
            if "allow_pickle" in str(error):
                raise ValueError(
                    "it is not a model from --save: it holds pickled objects"
                ) from None
            raise ValueError("the file is damaged or cut short") from None


def _checked(arrays: dict[str, np.ndarray]) -> TrainedModel:
    def get(key: str, kinds: str, *ranks: int) -> Any:
        if key not in arrays:
            raise ValueError(f"it is not a model from --save: it has no `{key}`")
        if (x := arrays[key]).dtype.kind not in kinds or x.ndim not in ranks:
            raise ValueError(f"its `{key}` cannot be {x.dtype} of shape {x.shape}")
        if x.dtype.kind == "f" and not np.isfinite(x).all():
            raise ValueError(f"its `{key}` is not finite")
        return x

    if (version := int(get("format_version", "iu", 0))) != _FORMAT_VERSION:
        cause = "upgrade noisyvr_jax" if version > _FORMAT_VERSION else "there is none such"
        raise ValueError(f"its format version is {version}: {cause}")
    if (name := str(get("loss", "U", 0))) in FAMILIES:
        family, key = FAMILIES[name]
        loss = get_loss(family(float(get(key, "fiu", 0))))
    elif (loss := LOSSES.get(name)) is None:  # type: ignore[assignment]
        raise ValueError(f"its loss, {name!r:.40}, is unknown")

    rank = 2 if loss.labels == "classes" else 1
    coef, intercept = get("coef", "fiu", rank), get("intercept", "fiu", rank - 1)
    classes = get("classes", "fiu", 1).astype(float)
    count = {"real": 0, "binary": 2, "classes": coef.shape[-1]}[loss.labels]
    if not coef.size or intercept.shape != coef.shape[1:] or len(classes) != count:
        raise ValueError(
            f"its `coef` {coef.shape}, `intercept` {intercept.shape} and {len(classes)} `classes` "
            f"do not fit together under the {name} loss"
        )
    if (np.diff(classes) <= 0).any():
        raise ValueError("its `classes` are not distinct and sorted")
    return TrainedModel(coef, intercept, classes, bool(get("zero_based", "b", 0)), loss)
