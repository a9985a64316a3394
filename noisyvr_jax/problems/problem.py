"""`Problem`: the public face of a `Task`. Input is checked here, once."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax.problems import certificate, gradients, hashing, inputs, objective
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.checks import check_count, check_scalar, is_traced
from noisyvr_jax.problems.losses import get_loss
from noisyvr_jax.problems.noises import EntryNoise, Poisson
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.rows import Rows
from noisyvr_jax.problems.sampling import draw, make_deck
from noisyvr_jax.problems.task import Task

_SETTINGS = ("l2", "noise", "penalty", "intercept")
_DATA = ("X", "y", "loss", "sample_weight", "classes")


@jax.tree_util.register_pytree_node_class
class Problem:
    """A linear model's expected loss on randomly perturbed rows:

        F(θ, b) = Σ_i w_i·E φ(x̂_iᵀθ + b, y_i) / Σ_i w_i + (l2/2)·‖θ‖² + r(θ)

    It is a pytree, so `l2`, the noise's level and the penalty's weight can be traced.

    Args:
        X: The rows: a NumPy or JAX array, any SciPy sparse format, or BCOO/BCSR. They are kept in
            float32, unless x64 is on and `X` is float64.
        y: The labels. Under a binary loss they are any two values, and the larger is positive.
            The squared loss and your own also take shape (n, K), for K outputs.
        loss: "logistic", "squared", "smooth_hinge", "squared_hinge", "softmax", "auc", or a smooth
            convex function of one row's (z, y).
        noise: None, `Dropout`, `Gaussian`, `Poisson`, or your own object with `sample(key, row)`
            and, if it is known, `mean(row)`. Both get a dense row.
        l2: λ.
        penalty: r: None, `L1`, `Projection`, or your own with `prox(x, step)` and `value(x)`.
        intercept: Whether to fit b, which is never penalised or perturbed.
        sample_weight: w, one non-negative number a row.
        classes: All the labels, where `y` does not show them: when it is traced, or is one
            process's share.

    Examples:
        >>> problem = nv.Problem(X, y, loss="logistic", noise=nv.Dropout(0.3), l2=1e-3)
        >>> round(float(problem.objective(problem.init_params())), 4)
        0.6931
    """

    _task: Task
    _classes: tuple[Any, ...] | None
    _mean_weight: Array | None

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        loss: Any = "logistic",
        noise: Any = None,
        l2: Any = 0.0,
        penalty: Any = None,
        intercept: bool = False,
        sample_weight: Any = None,
        classes: Any = None,
    ) -> None:
        with jax.ensure_compile_time_eval():
            rows = X if isinstance(X, Rows) else inputs.as_rows(X)
            kind = get_loss(loss)
            targets, self._classes = inputs.as_targets(y, kind, rows, classes)
            weights = inputs.as_weights(sample_weight, rows)
            weights, self._mean_weight = inputs.normalise_weights(weights, targets, kind)
            shape = (len(self._classes or ()),) if kind.labels == "classes" else targets.shape[1:]
            sizes = gradients.column_sizes(rows, weights) if kind.name == "squared" else None
            self._task = Task(
                rows=rows,
                targets=targets,
                weights=weights,
                by_class=inputs.positives_first(targets) if kind.name == "auc" else None,
                column_sizes=sizes,
                loss_spec=loss,
                output_shape=shape,
                num_samples=rows.shape[0],
                **_checked_settings(rows, l2=l2, noise=noise, penalty=penalty, intercept=intercept),
            )

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (self._task, self._mean_weight), self._classes

    @classmethod
    def tree_unflatten(cls, classes: Any, children: tuple[Any, ...]) -> "Problem":
        problem = object.__new__(cls)
        (problem._task, problem._mean_weight), problem._classes = children, classes
        return problem

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in ("loss", *_SETTINGS))
        return f"Problem(shape={self.shape}, {settings})"

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns)."""
        return self._task.rows.shape

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The sorted labels, which is the order of softmax's outputs; None for real targets."""
        return self._classes

    loss = property(lambda self: self._task.loss_spec)
    noise = property(lambda self: self._task.noise)
    l2 = property(lambda self: self._task.l2)
    penalty = property(lambda self: self._task.penalty)
    intercept = property(lambda self: self._task.intercept)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some of the constructor's arguments changed. It shares the rows.

        Examples:
            >>> problem = nv.Problem(X, y, l2=1e-3)
            >>> problem.replace(l2=0.5, noise=nv.Dropout(0.1)).l2
            0.5
        """
        if unknown := sorted(set(changes) - {*_SETTINGS, *_DATA}):
            known = ", ".join((*_DATA, *_SETTINGS))
            raise TypeError(f"Cannot replace {', '.join(unknown)}. The arguments are {known}.")
        task = self._task
        if set(changes) <= set(_SETTINGS):
            task = dataclasses.replace(task, **_checked_settings(task.rows, **changes))
            return self.tree_unflatten(self._classes, (task, self._mean_weight))

        kept: dict[str, Any] = {name: getattr(self, name) for name in ("loss", *_SETTINGS)}
        # Labels that stay are passed by number: traced code could not hold strings.
        numbered = (
            self._classes is not None
            and not {"y", "classes"} & set(changes)
            and get_loss(changes.get("loss", self.loss)).labels != "real"
        )
        classes = range(len(self._classes or ())) if numbered else self._classes
        with jax.ensure_compile_time_eval():
            weights = inputs.original_weights(task.weights, self._mean_weight, task.targets)
            if "y" not in changes:
                kept["y"] = inputs.original_labels(task.targets, task.loss, classes)
        if "y" not in changes or (is_traced(changes["y"]) and task.loss.labels == "classes"):
            kept["classes"] = classes
        kept.update(X=task.rows, sample_weight=weights)
        problem = Problem(**kept | changes)
        if numbered:
            problem._classes = self._classes
        return problem

    def init_params(self) -> Params:
        """Zeros, of the right shape and dtype."""
        return self._task.zero_params()

    @property
    def feature_mean(self) -> Params | None:
        """x̃ for SSAG: the unweighted mean of the folded rows, or None if the noise hides it.

        For AUC it is the difference of the class means. Each use costs a pass over the data.
        """
        return _feature_mean(self._task) if self._task.mean_is_known else None

    def sample_grad(
        self, params: Params, key: Array, batch_size: int = 1, *, taylor: bool = False
    ) -> tuple[Params, dict[str, Any]]:
        """An unbiased gradient of F without r, from rows drawn with replacement and perturbed.

        Args:
            params: Where to take it.
            key: A JAX key.
            batch_size: How many samples to average.
            taylor: Whether to cancel the noise's first-order effect. Feed the result to S-SAGA.

        Returns:
            The gradient, and the keywords for a transformation's `update`. Labels are folded
            into the features under margin losses, and sparse data gives BCOO features.
        """
        if taylor:
            gradients.check_taylor(self._task)
        size = check_count("batch_size", batch_size)
        return _sample_grad(
            self._task, self._checked(params), hashing.seed_from(key), size, bool(taylor)
        )

    def objective(self, params: Params, *, key: Array | None = None, samples: int = 5) -> Array:
        """F(θ, b).

        It is exact and differentiable for the logistic and squared losses under the built-in
        noises, and for every loss but AUC without noise; `key` is then ignored. Any other problem
        needs `key`, and gets an unbiased estimate from `samples` perturbed copies of each row.
        """
        params, samples = self._checked(params), check_count("samples", samples)
        if (reason := objective.why_inexact(self._task)) is None:
            return objective.exact_objective(self._task, params)
        if key is None:
            raise ValueError(
                f"There is no exact objective, since {reason}. Pass `key` to sample it."
            )
        return objective.sampled_objective(self._task, params, hashing.seed_from(key), samples)

    def gap_bound(self, params: Params) -> Array:
        """An upper bound on F(params) − F*, guaranteed up to the rounding of the gradient.

        Raises:
            ValueError: If there is no certificate: `l2` is 0, or the objective is sampled. A
                traced `l2` of 0 gives infinity.
        """
        if (reason := certificate.why_uncertified(self._task)) is not None:
            raise ValueError(f"There is no certificate for this problem: {reason}.")
        return certificate.gap_bound(self._task, self._checked(params))

    def _checked(self, params: Any) -> Params:
        task = self._task
        if not isinstance(params, Params):
            raise TypeError(f"Expected `Params(coef, intercept)`, got {type(params).__name__}.")
        params = Params(*(x if x is None else jnp.asarray(x, task.dtype) for x in params))
        given = Params(*(x if x is None else x.shape for x in params))
        wanted = Params(
            (task.width, *task.output_shape), task.output_shape if task.intercept else None
        )
        if given != wanted:
            raise ValueError(
                f"The parameters have the shapes {given}, but the problem needs {wanted}."
            )
        return params


def _checked_settings(rows: Rows, **settings: Any) -> dict[str, Any]:
    """The fields of a `Task` for those of `_SETTINGS` that are given."""
    fields = {}
    if "l2" in settings:
        fields["l2"] = check_scalar("l2", settings["l2"])
    if "intercept" in settings:
        if not isinstance(settings["intercept"], bool | np.bool_):
            raise TypeError(f"`intercept` must be True or False, got {settings['intercept']!r}.")
        fields["intercept"] = bool(settings["intercept"])
    if "noise" in settings:
        _check_noise(settings["noise"], rows)
        fields["noise_box"] = box(settings["noise"])
    if "penalty" in settings:
        _check_parts("penalty", settings["penalty"], "prox", "value")
        fields["penalty_box"] = box(settings["penalty"])
    return fields


def _check_parts(name: str, value: Any, *methods: str) -> None:
    if value is None:
        return
    if isinstance(value, type) or not all(callable(getattr(value, m, None)) for m in methods):
        raise TypeError(f"`{name}` must be an object with {' and '.join(methods)}, got {value!r}.")
    if isinstance(value, EntryNoise | L1) and any(np.ndim(x) for x in jax.tree.leaves(value)):
        raise TypeError(f"`{name}` must have one level, got {value!r}. Use jax.vmap for a grid.")


def _check_noise(noise: Any, rows: Rows) -> None:
    _check_parts("noise", noise, "sample")
    if isinstance(noise, Poisson) and not is_traced(rows) and np.min(np.asarray(rows.values)) < 0:
        raise ValueError("Poisson noise resamples counts, but `X` has negative values.")
    if noise is None or isinstance(noise, EntryNoise):
        return
    row = jax.ShapeDtypeStruct(rows.shape[1:], rows.values.dtype)
    results = {"sample": jax.eval_shape(lambda x: noise.sample(jax.random.key(0), x), row)}
    if callable(getattr(noise, "mean", None)):
        results["mean"] = jax.eval_shape(lambda x: noise.mean(x), row)
    for method, result in results.items():
        if (shape := getattr(result, "shape", None)) != row.shape:
            raise ValueError(
                f"The noise's `{method}` changes a row's shape from {row.shape} to {shape}."
            )


_feature_mean = jax.jit(Task.feature_mean)


@functools.partial(jax.jit, static_argnames=("batch_size", "taylor"))
def _sample_grad(
    task: Task, params: Params, seed: Array, batch_size: int, taylor: bool
) -> tuple[Params, dict[str, Any]]:
    draws = draw(task, make_deck(task), seed, jnp.zeros(1, jnp.int32), batch_size)
    return gradients.batch_gradient(task, params, draws, taylor)
