"""`Problem`: the public face of a `Task`. Input is checked here, once."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._checks import all_finite, check_count, is_traced, labels_of
from noisyvr_jax.exact import certificate, objective
from noisyvr_jax.exact.kinds import digits_of, why_inexact
from noisyvr_jax.problems import (
    augmentation,
    casting,
    chosen,
    estimates,
    gradients,
    hosting,
    inputs,
    matrices,
    means,
    settings,
)
from noisyvr_jax.problems.losses import FAMILIES, Huber, get_loss
from noisyvr_jax.problems.names import Names, settings_by_name
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import MappedRows, Rows, ViewRows
from noisyvr_jax.problems.sampling import draw, make_pool
from noisyvr_jax.problems.task import Task
from noisyvr_jax.problems.touches import TouchChances, shuffled_chances, touch_chances

_DATA = ("X", "y", "loss", "sample_weight", "offset", "classes")


@jax.tree_util.register_pytree_node_class
class Problem:
    """A linear model's expected loss on randomly perturbed rows:

        F(θ, b) = Σ_i w_i·E φ(x̂_iᵀθ + b + o_i, y_i) / Σ_i w_i + Σ_j (l2_j/2)·θ_j² + r(θ)

    `l2`, the noise's level, the L1 weight and the bounds are each one number, or one for each
    column. A pandas Series is matched to a DataFrame's columns by name. A problem is a pytree, so
    these settings can be traced, and so can a loss's.

    Args:
        X: The rows: a NumPy or JAX array, any SciPy sparse format, or BCOO/BCSR. They are worked
            on in float32, unless x64 is on and `X` is float64. Under `Views` the shape is
            (n, K, d), and under your own noise a row may have any shape.
        y: The labels. Under a binary loss they are any two values, and the larger is positive.
            Real targets may also have shape (n, K), for K outputs.
        loss: "logistic", "smooth_hinge", "squared_hinge", "softmax" or "auc" for labels;
            "squared", "poisson", "gamma", `Tweedie` or `Huber` for real targets; or a smooth convex
            function of one row's (z, y).
        noise: None, `Dropout`, `Gaussian`, `Poisson`, `Views`, or your own: a function
            `sample(key, row)`, or an object with that method and, if it is known, `mean(row)`.
            Both get a dense row, and give a vector of features.
        l2: λ.
        penalty: r: None, `L1`, `Projection`, or your own with `prox(x, step)` and `value(x)`.
        intercept: Whether to fit b, which is never penalised or perturbed.
        sample_weight: w, one non-negative number a row.
        classes: All the labels, where `y` does not show them: when it is traced, or is one
            process's share.
        offset: o, one number a row, or a row and output. For counts it is the log of the exposure,
            which may be −∞ in a row of weight 0.
        bounds: (lower, upper) on the coefficients, with None or infinity for no bound. They go
            with `L1` or no penalty.

    Examples:
        >>> problem = nv.Problem(X, y, loss="logistic", noise=nv.Dropout(0.3), l2=1e-3)
        >>> round(float(problem.objective(problem.init_params())), 4)
        0.6931
    """

    _task: Task
    _classes: tuple[Any, ...] | None
    _mean_weight: Array | None
    _names: Names = None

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
        offset: Any = None,
        bounds: Any = None,
    ) -> None:
        loss = loss.settled() if isinstance(loss, Huber) else loss
        kind = get_loss(loss)
        settings.check_noise(noise)
        with jax.ensure_compile_time_eval():
            raw = (
                X
                if isinstance(X, Rows)
                else matrices.as_rows(X, any_shape=settings.is_custom(noise))
            )
        self._names = labels_of(X)
        given = {"l2": l2, "noise": noise, "penalty": penalty, "bounds": bounds}
        fields = settings.checked_fields(
            raw, intercept=intercept, **settings_by_name(given, self._names)
        )
        rows = fields["rows"]
        with jax.ensure_compile_time_eval():
            targets, self._classes = inputs.as_targets(y, kind, rows, classes)
            weights = inputs.as_weights(sample_weight, rows)
            weights, self._mean_weight = inputs.normalise_weights(weights, targets, kind)
            shape = (len(self._classes or ()),) if kind.labels == "classes" else targets.shape[1:]
            offset = inputs.checked_offsets(offset, rows, shape, weights)
            offsets = None if offset is None else inputs.as_floats("offset", offset, rows.dtype)
            has_setting = isinstance(loss, FAMILIES)
            if kind.of_residual:
                fields |= casting.residual_rests(y, targets, offset, offsets)
            self._task = Task(
                targets=targets,
                weights=weights,
                by_class=inputs.positives_first(targets) if kind.pairs else None,
                column_sizes=None,
                offsets=offsets,
                loss_spec=kind.name if has_setting else loss,
                loss_family=loss if has_setting else None,
                output_shape=shape,
                num_samples=rows.shape[0],
                lost_variance=casting.lost_variance(X, rows),
                **fields,
            )
            settings.check_together(self._task)
            if kind.quadratic and not isinstance(rows, MappedRows | ViewRows):
                sizes = _column_sizes(self._task)
                self._task = dataclasses.replace(self._task, column_sizes=sizes)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (self._task, self._mean_weight), (self._classes, self._names)

    @classmethod
    def tree_unflatten(cls, labels: Any, children: tuple[Any, ...]) -> "Problem":
        problem = object.__new__(cls)
        (problem._task, problem._mean_weight), (problem._classes, problem._names) = children, labels
        return problem

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in ("loss", *settings.NAMES))
        return f"Problem(shape={self.shape}, {shown})"

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, features)."""
        return self._task.rows.shape

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The sorted labels, which is the order of softmax's outputs; None for real targets."""
        return self._classes

    loss = property(lambda self: self._task.loss_family or self._task.loss_spec)
    noise = property(lambda self: self._task.noise)
    l2 = property(lambda self: self._task.l2)
    penalty = property(lambda self: self._task.penalty)
    bounds = property(lambda self: self._task.bounds)
    intercept = property(lambda self: self._task.intercept)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some of the constructor's arguments changed. It shares the rows.

        Examples:
            >>> problem = nv.Problem(X, y, l2=1e-3)
            >>> problem.replace(l2=0.5, noise=nv.Dropout(0.1)).l2
            0.5
        """
        if unknown := sorted(set(changes) - {*settings.NAMES, *_DATA}):
            known = ", ".join((*_DATA, *settings.NAMES))
            raise TypeError(f"Cannot replace {', '.join(unknown)}. The arguments are {known}.")
        task = self._task
        names = labels_of(changes["X"]) if "X" in changes else self._names
        changes |= settings_by_name({x: changes[x] for x in settings.NAMES if x in changes}, names)
        if set(changes) <= set(settings.NAMES):
            settings.check_noise(changes.get("noise"))
            task = dataclasses.replace(task, **settings.checked_fields(task.rows, **changes))
            settings.check_together(task)
            return self.tree_unflatten((self._classes, names), (task, self._mean_weight))

        # Labels that stay are passed by number: traced code could not hold strings.
        numbered = (
            self._classes is not None
            and not {"y", "classes"} & set(changes)
            and get_loss(changes.get("loss", self.loss)).labels != "real"
        )
        classes = range(len(self._classes or ())) if numbered else self._classes
        kept = self._arguments(None if "y" in changes else classes)
        if is_traced(changes.get("y")) and task.loss.labels == "classes":
            kept["classes"] = classes
        problem = Problem(**kept | changes)
        problem._names = names
        if numbered:
            problem._classes = self._classes
        if "X" not in changes:
            problem._task = dataclasses.replace(problem._task, lost_variance=task.lost_variance)
        return problem

    def _arguments(self, classes: Any) -> dict[str, Any]:
        """The constructor's arguments, with the labels named by `classes` and `X` as it is kept."""
        task = self._task
        with jax.ensure_compile_time_eval():
            weights = inputs.original_weights(task.weights, self._mean_weight, task.targets)
            y = inputs.original_labels(task.targets, task.loss, classes)
            offset = inputs.original_offsets(casting.restored(task.offsets, task.offset_rest))
        return {name: getattr(self, name) for name in ("loss", *settings.NAMES)} | {
            "X": task.rows,
            "y": casting.restored(y, task.target_rest),
            "sample_weight": weights,
            "offset": offset,
            "classes": classes,
        }

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the public arguments, so that it does not depend on the inner layout."""
        lost = self._task.lost_variance
        if np.ndim(lost):
            raise TypeError("A stack of problems cannot be pickled. Pickle each problem in it.")
        X = matrices.as_matrix(augmentation.raw_rows(self._task.rows))
        arguments = self._arguments(self._classes) | {"X": X}
        return {"arguments": arguments, "lost_variance": lost, "names": self._names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "arguments" not in state:  # Formats 1 to 3 hold the attributes.
            vars(self).update(state)
            return
        Problem.__init__(self, **state["arguments"])
        self._names = state.get("names")
        lost = max(state["lost_variance"], self._task.lost_variance)
        self._task = dataclasses.replace(self._task, lost_variance=lost)

    def init_params(self) -> Params:
        """Zeros, of the right shape and dtype."""
        task = self._task
        if is_traced(task):
            return task.zero_params()
        return jax.device_put(
            jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), task.params_outline())
        )

    @property
    def feature_mean(self) -> Params | None:
        """x̃ for SSAG: the unweighted mean of the folded rows, or None if the noise hides it.

        For AUC it is the difference of the class means. Each use costs a pass over the data.
        """
        return (
            hosting.computed(means.feature_mean, self._task) if self._task.mean_is_known else None
        )

    def touch_chances(self, batch_size: int = 1, *, shuffled: bool = False) -> TouchChances:
        """The chance that a batch of `sample_grad` has an entry in each column, for `lazy`.

        It costs a pass over the data, so call it once, outside the loop.

        Args:
            batch_size: Samples a step.
            shuffled: Whether the batches are your own `indices`, cut from a shuffle of the rows.
        """
        size = check_count("batch_size", batch_size)
        function = shuffled_chances if shuffled else touch_chances
        return TouchChances(hosting.computed(function, self._task, np.int32(size)), size)

    def sample_grad(
        self,
        params: Params,
        key: Array,
        batch_size: int | None = None,
        *,
        indices: Any = None,
        importance: Any = None,
        taylor: bool = False,
        touch_chances: TouchChances | None = None,
    ) -> tuple[Params, dict[str, Any]]:
        """An unbiased gradient of F without r, from a batch of perturbed rows.

        Args:
            params: Where to take it.
            key: A JAX key, for the noise and the rows.
            batch_size: How many rows to draw, with replacement. By default one, or the `indices`.
            indices: The rows to take instead. Under AUC they are (positive, negative) pairs, of
                shape (batch, 2). One that is out of range is an error, or if traced gives NaN.
            importance: If your sampler draws row i with a chance p_i that is not 1/n: 1/(n·p_i)
                for each of the `indices`. Without it such a gradient is biased.
            taylor: Whether to cancel the noise's first-order effect. Feed the result to S-SAGA.
            touch_chances: From `touch_chances(batch_size)`, for `lazy`. Sparse rows then give the
                loss's gradient alone, as a BCOO, with `l2` and the chances among the keywords.

        Returns:
            The gradient, and the keywords for a transformation's `update`. Labels are folded
            into the features under margin losses, and sparse data gives BCOO features.

        Examples:
            >>> problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
            >>> batches = jax.random.permutation(key, len(y)).reshape(-1, 8)
            >>> grads, extras = problem.sample_grad(problem.init_params(), key, indices=batches[0])
            >>> extras["slopes"].shape
            (8,)
        """
        task, seed = self._task, hashing.seed_from(key)
        if taylor:
            gradients.check_taylor(task)
        size, ids, importance = chosen.checked_batch(task, batch_size, indices, importance)
        if touch_chances is not None and getattr(touch_chances, "batch_size", None) != size:
            raise ValueError(f"`touch_chances` must come from `problem.touch_chances({size})`.")
        chances = touch_chances if task.sparse_steps else None
        if chances is not None and importance is not None:
            raise ValueError("`touch_chances` are those of uniform draws, so not of `importance`.")
        options = size, bool(taylor), chances is not None
        params = checked_params(task, params)
        grads, extras = _sample_grad(task, params, seed, ids, importance, *options)
        if chances is not None:
            extras |= {"l2": task.l2, "touch_chances": chances.values}
        return grads, extras

    def objective(self, params: Params, *, key: Array | None = None, samples: int = 5) -> Array:
        """F(θ, b).

        It is exact and differentiable for the logistic and squared losses and those with a log
        link under the built-in noises, for `Huber` under `Gaussian`, and for every loss without
        noise or with `Views`; `key` is then ignored. Beyond the bounds it is infinite.
        Any other problem needs `key`, and gets an unbiased estimate from `samples` perturbed copies
        of each row.
        """
        params, samples = checked_params(self._task, params), check_count("samples", samples)
        if (reason := why_inexact(task := self._task.separated())) is None:
            value = exact_objective(task, params)
        elif key is None:
            raise ValueError(
                f"There is no exact objective, since {reason}. Pass `key` to sample it."
            )
        else:
            seed = hashing.seed_from(key)
            value = jax.jit(estimates.sampled_objective)(self._task, params, seed, samples)
        check_no_overflow(task, params, value, "at these parameters")
        return value

    def gap_bound(self, params: Params) -> Array:
        """An upper bound on F(params) − F*, guaranteed up to the rounding of the gradient.

        Raises:
            ValueError: If there is no certificate: `l2` is 0 in a column, or the objective is
                sampled. A traced `l2` of 0 gives infinity.
        """
        if (reason := certificate.why_uncertified(task := self._task.separated())) is not None:
            raise ValueError(f"There is no certificate for this problem: {reason}.")
        return certified_gap(task, checked_params(task, params))


def exact_objective(task: Task, params: Params) -> Array:
    return hosting.exactly(objective.objective, task, params, digits_of(task.dtype))


def check_no_overflow(task: Task, params: Params, value: Array, where: str) -> None:
    """Raises if F's `value` is not finite because of a log link's exponential."""
    if task.loss.log_link is None or is_traced((task, params, value)) or all_finite(value):
        return
    if all_finite(params) and all_finite(task.regulariser.barrier(params.coef)):
        mean = "exp(score)" if task.noise is None else "mean of exp(score) under the noise"
        raise ValueError(
            f"The {task.loss.name} loss overflows {where}: the {mean} is too large for "
            f"{task.dtype}. Check that any `offset` is a logarithm, and that the coefficients, "
            "their bounds and the noise suit the columns' units."
        )


def certified_gap(task: Task, params: Params) -> Array:
    return hosting.exactly(certificate.gap_bound, task, params, digits_of(task.dtype))


def _column_sizes(task: Task) -> Array:
    data = task.without_regulariser().without_noise()
    return hosting.computed(
        means.column_sizes, jax.lax.stop_gradient(data) if is_traced(data) else data
    )


def checked_params(task: Task, params: Any) -> Params:
    """A user's parameters, in the task's dtype."""
    if not isinstance(params, Params):
        raise TypeError(f"Expected `Params(coef, intercept)`, got {type(params).__name__}.")

    def cast(x: Any) -> Any:
        if isinstance(x, jax.Array) and x.dtype == task.dtype and not x.weak_type:
            return x
        if is_traced(x) or not getattr(x, "is_fully_addressable", True):
            return jnp.asarray(x, task.dtype)
        with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
            return jax.device_put(np.array(x, task.dtype))  # A cast by JAX would compile.

    params = Params(*(x if x is None else cast(x) for x in params))
    given = Params(*(x if x is None else x.shape for x in params))
    wanted = Params((task.width, *task.output_shape), task.output_shape if task.intercept else None)
    if given != wanted:
        raise ValueError(f"The parameters have the shapes {given}, but the problem needs {wanted}.")
    return params


def task_of(problem: Problem) -> Task:
    """The contents, for the rest of the library."""
    return problem._task


def names_of(problem: Problem) -> Names:
    """Those of the columns, if `X` was a DataFrame."""
    return problem._names


def mean_weight_of(problem: Problem) -> Array | None:
    """What the weights were divided by."""
    return problem._mean_weight


@functools.partial(jax.jit, static_argnames=("batch_size", "taylor", "entries_only"))
def _sample_grad(
    task: Task,
    params: Params,
    seed: Array,
    ids: Array | None,
    importance: Array | None,
    batch_size: int,
    taylor: bool,
    entries_only: bool,
) -> tuple[Params, dict[str, Any]]:
    draws = draw(task, make_pool(task), seed, jnp.zeros(1, jnp.int32), batch_size)
    if ids is None:
        samples = gradients.read_samples(task, draws)
    else:
        samples = chosen.read(task, draws._replace(ids=ids, importance=importance))
    return gradients.gradient_of(task, params, samples, taylor, entries_only)
