"""How a cross-validation scores its held-out rows: by the trained loss, or by a scorer."""

import contextlib
import inspect
import math
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from numpy.typing import ArrayLike
from sklearn import config_context, get_config
from sklearn.utils.metadata_routing import get_routing_for_object

from noisyvr_jax._arrays import in_float64
from noisyvr_jax._checks import check_fits
from noisyvr_jax.estimators.base import Data, LinearModel, Matrix, Noise
from noisyvr_jax.problems import placement
from noisyvr_jax.problems.augmentation import Views, draw_features
from noisyvr_jax.problems.constant import constant_loss
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training.precision import can_widen

_BATCH = 128  # Rows a call of a user's noise, which bounds the memory of a network's activations.
_MAX_LOG_LOSS = -np.log(np.finfo(float).eps)  # Of one row, as in scikit-learn.


class Scorer:
    """A user's scorer with its keywords for all the rows. Any thread may call it.

    scikit-learn has no public way to ask a scorer which keywords its metric takes, so
    `sample_weight` and `labels` are found out by calling it.
    """

    def __init__(
        self,
        function: Callable[..., float],
        routed: Mapping[str, ArrayLike],
        unrequested: Mapping[str, np.ndarray],
    ) -> None:
        """`unrequested` has those of `sample_weight` and `offset` that it has no request about."""
        self._function, self._keywords = function, dict(routed)
        self._lock, self._config = threading.Lock(), get_config()
        self._may_drop_weights = "sample_weight" in unrequested
        if self._may_drop_weights:
            self._keywords["sample_weight"] = unrequested["sample_weight"]
        elif routed.get("sample_weight") is not None:
            self._keywords["sample_weight"] = np.asarray(routed["sample_weight"], float)
        # Only a plain function has this parameter. A metric's predictions include the offset.
        if "offset" in unrequested and "offset" in inspect.signature(function).parameters:
            self._keywords["offset"] = unrequested["offset"]

    def __call__(self, model: LinearModel, X: Matrix, data: Data, rows: np.ndarray) -> float:
        """The model's score on some `rows` of the data, whose features are `X`."""
        with self._lock, config_context(**self._config):
            try:
                return self._score(model, X, data, rows)
            except TypeError as error:
                if not (self._may_drop_weights and "argument 'sample_weight'" in str(error)):
                    raise
            del self._keywords["sample_weight"]
            self._may_drop_weights = False
            warnings.warn(
                f"The scorer {self._function!r} takes no `sample_weight`, so scores are "
                "unweighted.",
                stacklevel=1,
            )
            return self._score(model, X, data, rows)

    def _score(self, model: LinearModel, X: Matrix, data: Data, rows: np.ndarray) -> float:
        y = data.y[rows] if data.classes is None else data.classes[data.y[rows]]
        keywords = {
            name: np.take(x, rows, axis=0) if np.shape(x)[:1] == (len(data.y),) else x
            for name, x in self._keywords.items()
        }
        try:
            return self._function(model, X, y, **keywords)
        except ValueError:
            if data.classes is not None and len(np.unique(y)) < len(data.classes):
                # A metric of probabilities needs `labels` when the rows lack a class.
                with contextlib.suppress(TypeError), config_context(enable_metadata_routing=True):
                    return self._function(model, X, y, labels=data.classes, **keywords)
            raise


def has_request(scorer: Callable[..., float] | None, keyword: str) -> bool:
    """Whether metadata routing is on, and the scorer has asked for the keyword or declined it."""
    if not get_config()["enable_metadata_routing"]:
        return False
    return get_routing_for_object(scorer).score.requests.get(keyword) is not None


class HeldOutRows:
    """A fold's held-out rows, which give any parameters a loss and a score.

    Args:
        model: An unfitted estimator, to predict with.
        problem: What the fold trains on.
        data: All the rows, as `rows_to_score` gives them.
        rows: The indices of the held-out ones.
        weights: Their sample weights times their class weights.
        scorer: None to score by minus the loss.
    """

    def __init__(
        self,
        model: LinearModel,
        problem: Problem,
        data: Data,
        rows: np.ndarray,
        weights: np.ndarray,
        scorer: Scorer | None,
    ) -> None:
        self._model, self._check_data, self._rows, self._scorer = model, data, rows, scorer
        self._X, self._y = data.X[rows], data.y[rows]
        if self._X.shape[1:] != problem.shape[1:]:
            raise ValueError(
                f"Training gives {problem.shape[1]} features, but held-out rows have the shape "
                f"{self._X.shape[1:]}. If the noise maps rows to other features, pass a "
                "`test_noise` that maps them likewise, or several views of each row's features, "
                "with `Views`."
            )
        model._held_out_offset = None if data.offset is None else data.offset[rows]
        self.has_loss = True
        try:
            # A problem without features, whose offsets will be the model's scores.
            no_features = np.zeros((len(rows), 1))
            classes: Any = problem.classes  # Labels of any type.
            self._problem = Problem(
                no_features, self._y, loss=problem.loss, classes=classes, sample_weight=weights
            )
        except ValueError:  # The rows have no weight, or under AUC no pair. A scorer may not mind.
            if scorer is None:
                raise
            self.has_loss = False

    def loss(self, params: Params) -> float:
        """The weighted mean of the trained loss, in float64."""
        self._model._set_fitted(params, self._check_data)
        scores, y = self._model._scores(self._X, None), self._y
        if self._problem.loss_fn.flat_tails:  # One row's huge entry must not outweigh the others.
            if self._problem.output_shape:
                scores = scores - scores.max(axis=1, keepdims=True)
            scores = scores.clip(-_MAX_LOG_LOSS, _MAX_LOG_LOSS)
        with placement.on_host(self._problem) as problem:
            offsets: Any = scores.reshape(len(y), *problem.output_shape).astype(float)
            targets = y.astype(float) if problem.loss_fn.labels == "real" else problem.targets
            problem = problem.with_fields(offsets=offsets, targets=targets)
            return float(constant_loss(problem, None))

    def score(self, params: Params) -> float:
        if self._scorer is None:
            return -self.loss(params)
        self._model._set_fitted(params, self._check_data)
        return self._scorer(self._model, self._X, self._check_data, self._rows)


def rows_to_score(X: Matrix, has_views: bool, noise: Noise, key: Array) -> Matrix:
    """The rows under `test_noise`, drawn once so that all settings are scored on the same ones."""
    if has_views and not isinstance(noise, Views):
        X = X.mean(axis=1, dtype=float)
    if noise is None:
        return X
    try:
        problem = Problem(X, np.zeros(X.shape[0]), loss="squared", noise=noise)
        if not (scipy.sparse.issparse(X) and problem.keeps_zeros):
            size = math.prod(problem.rows.shape) * X.dtype.itemsize
            check_fits(
                "The perturbed rows, which are dense,", size, "Use a noise that keeps zeros."
            )
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"`test_noise` cannot be used. {error}") from error
    key = jax.random.fold_in(key, 1)
    if isinstance(noise, EntryNoise):
        return _perturb_entries(X, noise, key)

    @jax.jit
    def draw(problem: Problem, ids: Array, seeds: Array) -> Array:
        return draw_features(noise, None, seeds, problem.rows.sources(ids, problem.rows.dense(ids)))

    seeds = np.asarray(jax.random.bits(key, X.shape[:1], np.uint32))
    batches = np.split(np.arange(len(seeds), dtype=np.uint32), range(_BATCH, len(seeds), _BATCH))
    return np.concatenate([np.asarray(draw(problem, ids, seeds[ids])) for ids in batches])


def _perturb_entries(X: Matrix, noise: EntryNoise, key: Array) -> Matrix:
    """In the rows' own dtype, if the device has it. Sparse rows stay sparse if they can."""
    with in_float64() if can_widen(noise) else contextlib.nullcontext():
        if isinstance(X, np.ndarray):
            return np.asarray(noise.sample(key, jax.device_put(X)))
        if not noise.keeps_zeros:
            return np.asarray(noise.sample(key, X.toarray()))
        X = X.copy()
        X.sum_duplicates()
        X.data = np.array(noise.at(X.indices).sample(key, X.data))
        return X
