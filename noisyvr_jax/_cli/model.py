"""The command's model: what it predicts, how it scores, and its `.npz` file.

"The saved model" in `docs/command-line.md` has the format. Keys may be added, never changed.
"""

import dataclasses
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np
import scipy.sparse
import scipy.special
from numpy.typing import ArrayLike

from noisyvr_jax.problems.losses import LOSSES, Huber, Loss, get_loss
from noisyvr_jax.problems.losses.regression import Tweedie
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem

_FORMAT_VERSION = 1

FAMILIES: dict[str, tuple[Callable[..., Huber | Tweedie], str]] = {
    "tweedie": (Tweedie, "power"),
    "huber": (Huber, "delta"),
}
"""The losses that have a setting, and the name of its flag and key."""


class TrainedModel(NamedTuple):
    """All that predictions need. `classes` is empty for real targets."""

    coef: np.ndarray
    intercept: np.ndarray
    classes: np.ndarray
    zero_based: bool
    loss: Loss

    @classmethod
    def from_params(cls, problem: Problem, params: Params, zero_based: bool) -> Self:
        coef, intercept = params
        return cls(
            np.asarray(coef),
            np.zeros(coef.shape[1:], coef.dtype) if intercept is None else np.asarray(intercept),
            np.array(problem.classes or (), float),
            zero_based,
            problem.loss_fn,
        )

    def scores(self, X: scipy.sparse.csr_matrix) -> np.ndarray:
        return np.asarray(X @ self.coef + self.intercept, float)

    def predictions(self, z: np.ndarray) -> np.ndarray:
        """Labels or values. The AUC loss learns no threshold, so its values are the scores."""
        if self.loss.log_link:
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

    def metric(self, X: scipy.sparse.csr_matrix, y: np.ndarray) -> tuple[str, float]:
        """The name and value of the loss's usual measure, on unperturbed rows."""
        z = self.scores(X)
        if self.loss.log_link:
            half_deviance: Callable[..., ArrayLike] = self.loss.value
            with np.errstate(over="ignore"):
                return "deviance", 2 * float(np.asarray(half_deviance(z, y.astype(float))).mean())
        if self.loss.labels == "real":
            return "RMSE", float(np.sqrt(np.mean((z - y) ** 2)))
        if self.loss.pairs:
            positive = y == self.classes[1]
            return "AUC", _auc(z[positive], z[~positive])
        return "accuracy", float(np.mean(self.predictions(z) == y))

    def can_score(self, y: np.ndarray, name: str, source: str, must: bool) -> bool:
        """Whether the labels of the file `name` suit this model, which messages call `source`.

        If they do not, that is an error where the file `must` be scored, and otherwise a note.
        """
        try:
            self._check_labels(y, name, source)
        except ValueError as error:
            if must:
                raise
            warnings.warn(f"no score, since {error}", stacklevel=1)
            return False
        return True

    def _check_labels(self, y: np.ndarray, name: str, source: str) -> None:
        """A new class is just an error under softmax. With two, it suggests another coding."""
        loss, classes = self.loss, self.classes
        if loss.log_link:
            try:
                loss.check_targets(y)
            except ValueError as error:
                raise ValueError(f"in {name}: {error}") from None
        if not classes.size or not (unknown := np.setdiff1d(y, classes)).size:
            return
        message = f"{name} has the label {unknown[0]:g}, which {source} does not"
        if loss.labels == "binary":
            raise ValueError(f"{message}: its labels are {classes[0]:g} and {classes[1]:g}")
        warnings.warn(f"{message}; such rows count as errors", stacklevel=1)


def _auc(positives: np.ndarray, negatives: np.ndarray) -> float:
    """The share of pairs that are in order, with ties counted as half; NaN with no pairs."""
    if not (pairs := positives.size * negatives.size):
        return np.nan
    negatives = np.sort(negatives)
    below = negatives.searchsorted(positives, "left") + negatives.searchsorted(positives, "right")
    return float(below.sum() / (2 * pairs))


def save(file: BinaryIO, model: TrainedModel, problem: Problem, objective: Sequence[float]) -> None:
    """Writes the model, with the problem's settings and the objective after each epoch."""
    noise = problem.noise
    arrays: dict[str, Any] = model._asdict() | {
        "format_version": _FORMAT_VERSION,
        "loss": model.loss.name,
        "noise": "none" if noise is None else type(noise).__name__.lower(),
        "noise_level": 0.0 if noise is None else dataclasses.astuple(noise)[0],
        "l2": problem.l2,
        "l1": 0.0 if problem.penalty is None else problem.penalty.weight,
        "objective": objective,
    }
    if isinstance(problem.loss, Huber | Tweedie):
        arrays |= dataclasses.asdict(problem.loss)
    np.savez_compressed(file, **arrays)


def load(path: Path) -> TrainedModel:
    """Reads a file of any format so far. A `ValueError` says what is wrong with any other."""
    try:
        return _from_arrays(_read_arrays(path))
    except ValueError as error:
        raise ValueError(f"--load {path}: {error}") from None


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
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


def _from_arrays(arrays: dict[str, np.ndarray]) -> TrainedModel:
    def get(key: str, kinds: str, *ranks: int) -> np.ndarray:
        """The array, if it is finite, and has one of these dtype kinds and ranks."""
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
    elif name in LOSSES:
        loss = LOSSES[name]
    else:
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
