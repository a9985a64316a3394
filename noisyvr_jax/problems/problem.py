"""`Problem`: what is minimised. Input is checked here, once."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from noisyvr_jax import _hashing as hashing
from noisyvr_jax._arrays import Setting, scale_rows, take
from noisyvr_jax._checks import check_count, labels_of
from noisyvr_jax._migrations import upgrade_problem
from noisyvr_jax._pytrees import Box, box, pytree, static
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.exact import certificate, objective
from noisyvr_jax.exact.copies import estimate_objective
from noisyvr_jax.exact.evaluation import digits_of, why_inexact
from noisyvr_jax.exact.objective import check_no_overflow
from noisyvr_jax.problems import (
    augmentation,
    casting,
    gradients,
    inputs,
    means,
    placement,
    settings,
)
from noisyvr_jax.problems.augmentation import Noise
from noisyvr_jax.problems.inputs import Matrix, as_matrix, as_rows, checked_params
from noisyvr_jax.problems.losses import LossLike, as_argument, get_loss
from noisyvr_jax.problems.losses.base import Loss
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.params import Params, shifts
from noisyvr_jax.problems.penalties import L1, Penalty, Regulariser
from noisyvr_jax.problems.rows import DenseRows, Rows, ViewRows
from noisyvr_jax.problems.sampling import FixedSample, TouchChances, shuffled_chances, touch_chances
from noisyvr_jax.problems.settings import Names, settings_by_name

_DATA = ("X", "y", "loss", "sample_weight", "offset", "classes")
_ROW_ARRAYS = ("targets", "weights", "offsets", "target_rest", "offset_rest")


@pytree
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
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

    rows: Rows  # The clean rows. Labels are multiplied in as rows are read.
    targets: Array  # ±1, class numbers or real targets.
    loss_fn: Loss
    l2: Setting
    noise_box: Box
    penalty_box: Box
    intercept: bool = static()
    output_shape: tuple[int, ...] = static()  # (), or (K,).
    num_samples: int = static()
    classes: tuple[Hashable, ...] | None = static(None)
    column_names: Names = static(None)
    bounds: tuple[Setting, Setting] | None = None
    weights: Array | None = None  # w/mean(w). AUC has a mean for each class.
    mean_weight: Array | None = None
    offsets: Array | None = None  # With K outputs it has K columns, or one.
    positives_first: Array | None = None  # For AUC, the row numbers in order of class.
    column_sizes: Array | None = None  # For the squared loss: see `means.column_sizes`.
    noise_constants: list[Array] | None = None  # The arrays that a user's noise closes over.
    target_rest: Array | None = None  # The rounding error of the cast to float32: in the targets,
    offset_rest: Array | None = None  # in the offsets,
    lost_variance: float | Array = 0.0  # and in the rows: see `casting.py`.
    sample: FixedSample | None = None  # If given, F is the sample average approximation on it.

    def __init__(
        self,
        X: Matrix,
        y: ArrayLike,
        *,
        loss: LossLike = "logistic",
        noise: Noise | None = None,
        l2: ArrayLike = 0.0,
        penalty: Penalty | None = None,
        intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    ) -> None:
        loss_fn, names = get_loss(loss), labels_of(X)
        settings.check_noise(noise)
        with jax.ensure_compile_time_eval():
            raw = X if isinstance(X, Rows) else as_rows(X, any_shape=settings.is_custom(noise))
        given = {"l2": l2, "noise": noise, "penalty": penalty, "bounds": bounds}
        fields = settings.checked_fields(raw, intercept=intercept, **settings_by_name(given, names))
        rows = fields["rows"]
        with jax.ensure_compile_time_eval():
            targets, labels = inputs.as_targets(y, loss_fn, rows, classes)
            weights = inputs.as_weights(sample_weight, rows)
            weights, mean_weight = inputs.normalise_weights(weights, targets, loss_fn)
            shape = (len(labels or ()),) if loss_fn.labels == "classes" else targets.shape[1:]
            offset = inputs.checked_offsets(offset, rows, shape, weights)
            offsets = None if offset is None else inputs.as_floats("offset", offset, rows.dtype)
            if loss_fn.of_residual:
                fields |= casting.residual_rests(y, targets, offset, offsets)
            vars(self).update(
                fields,
                targets=targets,
                loss_fn=loss_fn,
                output_shape=shape,
                num_samples=rows.shape[0],
                classes=labels,
                column_names=names,
                weights=weights,
                mean_weight=mean_weight,
                offsets=offsets,
                positives_first=inputs.positives_first(targets) if loss_fn.pairs else None,
                lost_variance=casting.lost_variance(X, rows),
            )
            settings.check_together(self)
            if loss_fn.quadratic and not rows.holds_means:
                data = self.without_noise().with_fields(l2=0.0, penalty_box=box(None), bounds=None)
                data = jax.lax.stop_gradient(data) if is_traced(data) else data
                vars(self).update(column_sizes=placement.computed(means.column_sizes, data))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in ("loss", *settings.NAMES))
        return f"Problem(shape={self.shape}, {shown})"

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, features)."""
        return self.rows.shape

    @property
    def loss(self) -> LossLike:
        return as_argument(self.loss_fn)

    @functools.cached_property
    def noise(self) -> Any:
        return self.noise_box.open()

    @functools.cached_property
    def penalty(self) -> Any:
        return self.penalty_box.open()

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
        names = labels_of(changes["X"]) if "X" in changes else self.column_names
        changes |= settings_by_name({x: changes[x] for x in settings.NAMES if x in changes}, names)
        if set(changes) <= set(settings.NAMES):
            settings.check_noise(changes.get("noise"))
            problem = self.with_fields(**settings.checked_fields(self.rows, **changes))
            settings.check_together(problem)
            return problem

        # Labels that stay are passed by number: traced code could not hold strings.
        numbered = (
            self.classes is not None
            and not {"y", "classes"} & set(changes)
            and get_loss(changes.get("loss", self.loss)).labels != "real"
        )
        classes = range(len(self.classes or ())) if numbered else self.classes
        kept = self._arguments(None if "y" in changes else classes)
        if is_traced(changes.get("y")) and self.loss_fn.labels == "classes":
            kept["classes"] = classes
        problem = Problem(**kept | changes)
        return problem.with_fields(
            column_names=names,
            classes=self.classes if numbered else problem.classes,
            lost_variance=(problem if "X" in changes else self).lost_variance,
        )

    def init_params(self) -> Params:
        """Zeros, of the right shape and dtype."""
        if is_traced(self):
            return self.zero_params()
        outline = self.params_outline()
        return jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), outline))

    @property
    def feature_mean(self) -> Params | None:
        """x̃ for SSAG: the unweighted mean of the folded rows, or None if the noise hides it.

        For AUC it is the difference of the class means. Each use costs a pass over the data.
        """
        return placement.computed(means.feature_mean, self) if self.mean_is_known else None

    def touch_chances(self, batch_size: int = 1, *, shuffled: bool = False) -> TouchChances:
        """The chance that a batch of `sample_grad` has an entry in each column, for `lazy`.

        It costs a pass over the data, so call it once, outside the loop.

        Args:
            batch_size: Samples a step.
            shuffled: Whether the batches are your own `indices`, cut from a shuffle of the rows.
        """
        size = check_count("batch_size", batch_size)
        function = shuffled_chances if shuffled else touch_chances
        return TouchChances(placement.computed(function, self, np.int32(size)), size)

    def sample_grad(
        self,
        params: Params,
        key: Array,
        batch_size: int | None = None,
        *,
        indices: ArrayLike | None = None,
        importance: ArrayLike | None = None,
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
        seed = hashing.seed_from(key)
        if taylor:
            gradients.check_taylor(self)
        size, ids, importance = inputs.checked_batch(self, batch_size, indices, importance)
        if touch_chances is not None and getattr(touch_chances, "batch_size", None) != size:
            raise ValueError(f"`touch_chances` must come from `problem.touch_chances({size})`.")
        chances = touch_chances if self.sparse_steps else None
        if chances is not None and importance is not None:
            raise ValueError("`touch_chances` are those of uniform draws, so not of `importance`.")
        arguments = self.unlabelled(), checked_params(self, params), seed, ids, importance
        grads, extras = gradients.sample_grad(*arguments, size, bool(taylor), chances is not None)
        if chances is not None:
            extras |= {"l2": self.l2, "touch_chances": chances.values}
        return grads, extras

    def objective(self, params: Params, *, key: Array | None = None, samples: int = 5) -> Array:
        """F(θ, b).

        It is exact and differentiable for the logistic and squared losses and those with a log
        link under the built-in noises, for `Huber` under `Gaussian`, and for every loss without
        noise or with `Views`; `key` is then ignored. Beyond the bounds it is infinite.
        Any other problem needs `key`, and gets an unbiased estimate from `samples` perturbed copies
        of each row.
        """
        params, samples = checked_params(self, params), check_count("samples", samples)
        if (reason := why_inexact(plain := self.views_as_rows())) is None:
            value = placement.exactly(objective.objective, plain, params, digits_of(self.dtype))
        elif key is None:
            raise ValueError(
                f"There is no exact objective, since {reason}. Pass `key` to sample it."
            )
        else:
            seed = hashing.seed_from(key)
            value = placement.exactly(estimate_objective, self, params, seed, np.int32(samples))
        check_no_overflow(self, params, value, "at these parameters")
        return value

    def gap_bound(self, params: Params) -> Array:
        """An upper bound on F(params) − F*, guaranteed up to the rounding of the gradient.

        Raises:
            ValueError: If there is no certificate: `l2` is 0 in a column, or the objective is
                sampled. A traced `l2` of 0 gives infinity.
        """
        if (reason := certificate.why_uncertified(plain := self.views_as_rows())) is not None:
            raise ValueError(f"There is no certificate for this problem: {reason}.")
        params = checked_params(self, params)
        return placement.exactly(certificate.gap_bound, plain, params, digits_of(self.dtype))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the public arguments, so that it does not depend on the inner layout."""
        if np.ndim(self.lost_variance):
            raise TypeError("A stack of problems cannot be pickled. Pickle each problem in it.")
        X = as_matrix(augmentation.raw_rows(self.rows))
        arguments = self._arguments(self.classes) | {"X": X}
        names = self.column_names
        return {"arguments": arguments, "lost_variance": self.lost_variance, "names": names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgrade_problem(state, Problem)
        Problem.__init__(self, **state["arguments"])
        lost = max(state["lost_variance"], self.lost_variance)
        vars(self).update(column_names=state.get("names"), lost_variance=lost)

    def _arguments(self, classes: Sequence[Hashable] | None) -> dict[str, Any]:
        """The constructor's arguments, with the labels named by `classes` and `X` as it is kept."""
        with jax.ensure_compile_time_eval():
            weights = inputs.original_weights(self.weights, self.mean_weight, self.targets)
            y = inputs.original_labels(self.targets, self.loss_fn, classes)
            offset = inputs.original_offsets(casting.restored(self.offsets, self.offset_rest))
        return {name: getattr(self, name) for name in ("loss", *settings.NAMES)} | {
            "X": self.rows,
            "y": casting.restored(y, self.target_rest),
            "sample_weight": weights,
            "offset": offset,
            "classes": classes,
        }

    # The rest is internal. First, what kind of problem it is.

    @property
    def xp(self) -> ModuleType:
        """The module of its arrays: `jax.numpy` or NumPy."""
        return self.rows.xp

    @property
    def dtype(self) -> np.dtype:
        return self.rows.dtype

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    @property
    def rows_per_sample(self) -> int:
        """How many rows make one sample."""
        return 2 if self.loss_fn.pairs else 1

    @property
    def fits_intercept(self) -> bool:
        """Whether there is an intercept that the loss depends on. It cancels in a pair."""
        return self.intercept and self.rows_per_sample == 1

    @property
    def custom_noise(self) -> bool:
        return self.noise is not None and not isinstance(self.noise, EntryNoise)

    @property
    def has_views(self) -> bool:
        return isinstance(self.rows, ViewRows)

    @property
    def mean_is_known(self) -> bool:
        return self.noise is None or callable(getattr(self.noise, "mean", None))

    @property
    def keeps_zeros(self) -> bool:
        """Whether a perturbed row is as sparse as the clean one."""
        return self.noise is None or (not self.custom_noise and self.noise.keeps_zeros)

    @property
    def noise_by_column(self) -> bool:
        """Whether a built-in noise has a level for each column."""
        return not self.custom_noise and any(map(np.ndim, jax.tree.leaves(self.noise_box)))

    @property
    def sparse_steps(self) -> bool:
        return not self.rows.is_dense and self.keeps_zeros

    @property
    def separable_penalty(self) -> bool:
        """Whether each column can take its proximal step alone."""
        return isinstance(self.penalty, L1 | None)

    @property
    def has_l1(self) -> bool:
        return isinstance(self.penalty, L1)

    @property
    def has_kinks(self) -> bool:
        """Whether L1 or a bound can hold a coefficient in place."""
        return self.has_l1 or self.bounds is not None

    @property
    def is_smooth(self) -> bool:
        """Whether there is neither a penalty nor a bound."""
        return self.penalty is None and self.bounds is None

    # Related problems. They skip the checks.

    def with_fields(self, **changes: object) -> "Problem":
        problem = object.__new__(Problem)
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        assert changes.keys() <= own.keys(), changes.keys()
        vars(problem).update(own, **changes)
        return problem

    def unlabelled(self) -> "Problem":
        """Without the names of its classes and columns, which would make `jit` compile again."""
        return self.with_fields(classes=None, column_names=None)

    def views_as_rows(self) -> "Problem":
        """Under `Views`, the same objective without noise, with each view as a row."""
        if not isinstance(self.rows, ViewRows):
            return self
        n, views, _ = self.rows.values.shape

        def repeated(x: Array) -> Array:
            xp: ModuleType = jax.numpy if is_traced(x) else np
            return xp.asarray(x).repeat(views, axis=0)

        if (order := self.positives_first) is not None:
            order = repeated(order) * views + np.arange(n * views, dtype=np.int32) % views
        # The array keeps its shape, as a reshape outside `jit` would copy it.
        rows = DenseRows(self.rows.values, widened=self.rows.widened)
        return self.with_fields(
            rows=rows,
            positives_first=order,
            noise_box=box(None),
            num_samples=n * views,
            **self.row_arrays(repeated),
        )

    def without_noise(self) -> "Problem":
        """On the clean rows, with each view as a row."""
        return self.views_as_rows().with_fields(noise_box=box(None), noise_constants=None)

    def outputs(self, params: Params) -> list[tuple["Problem", Params]]:
        """Under a separable loss, a problem and its parameters for each of K outputs."""

        def of(k: int) -> tuple[Problem, Params]:
            arrays = self.row_arrays(lambda x: x[:, k % x.shape[1]] if x.ndim > 1 else x)
            own = jax.tree.map(lambda x: x[..., k], params)
            return self.with_fields(output_shape=(), **arrays), own

        return [of(k) for k in range(self.output_shape[0])]

    def column_settings(self) -> dict[str, Any]:
        """The fields whose leaves are each one number, or one for each column."""
        names = ["l2", "bounds", *["noise_box"] * (not self.custom_noise)]
        return {x: getattr(self, x) for x in names + ["penalty_box"] * self.separable_penalty}

    def with_column_settings(self, function: Callable[[Array], Array]) -> "Problem":
        """With `function` applied to each setting that differs by column."""
        changed = jax.tree.map(lambda x: function(x) if np.ndim(x) else x, self.column_settings())
        return self.with_fields(**changed)

    # The parts of the objective.

    def row_arrays(self, function: Callable[[Array], object] = lambda x: x) -> dict[str, Any]:
        """The fields with an entry for each row, other than `rows`, mapped by `function`."""
        arrays = {name: getattr(self, name) for name in _ROW_ARRAYS}
        return {name: function(x) for name, x in arrays.items() if x is not None}

    def zero_params(self) -> Params:
        intercept = self.xp.zeros(self.output_shape, self.dtype) if self.intercept else None
        return Params(self.xp.zeros((self.width, *self.output_shape), self.dtype), intercept)

    def params_outline(self) -> Params:
        """The parameters' shapes and dtype, without arrays."""
        shapes = (self.width, *self.output_shape), self.output_shape if self.intercept else None
        return Params(*(x if x is None else jax.ShapeDtypeStruct(x, self.dtype) for x in shapes))

    def signs(self, ids: Array | None = None) -> Array:
        """What the rows `ids`, or all, are multiplied by: the label under a binary loss, else 1."""
        if self.loss_fn.labels == "binary":
            return self.targets if ids is None else take(self.targets, ids)
        return self.xp.ones(self.rows.shape[0] if ids is None else ids.shape, self.dtype)

    def row_weights(self) -> Array:
        n = self.rows.shape[0]
        return self.xp.ones(n, self.dtype) if self.weights is None else self.weights

    def shares(self) -> Array:
        """Each row's share of the whole weight."""
        if self.weights is None:
            return self.xp.full(self.rows.shape[0], 1 / self.num_samples, self.dtype)
        return self.weights / self.num_samples

    def shifts(self, intercept: Array | None) -> Array | int:
        """b + o, which each row's score adds to xᵀθ."""
        return shifts(intercept, self.offsets)

    def margins(self, scores: Array) -> Array:
        """All rows' scores as the loss takes them: times the `signs`, and safe at zero weight."""
        if self.loss_fn.labels == "binary":
            scores = scale_rows(self.targets, scores)
        return self.loss_fn.clip_zero_weight_scores(scores, self.weights)

    @property
    def regulariser(self) -> Regulariser:
        return self.regulariser_in(self.xp, self.dtype)

    def regulariser_in(self, xp: ModuleType, dtype: DTypeLike) -> Regulariser:
        l1 = self.penalty.weight if self.has_l1 else 0
        l2, l1, bounds = jax.tree.map(lambda x: xp.asarray(x, dtype), (self.l2, l1, self.bounds))
        own = None if self.separable_penalty else self.penalty_box
        return Regulariser(l2, l1, self.has_l1, own, bounds)

    def clipped(self, params: Params) -> Params:
        """The nearest parameters within the bounds."""
        if self.bounds is None:
            return params
        return params._replace(coef=self.regulariser.clipped(params.coef))

    def noise_acts(self) -> Array | bool:
        """False without noise, and for a built-in one whose level, which may be traced, is zero."""
        return self.noise is not None and (self.custom_noise or self.unit_variances().max() > 0)

    def unit_variances(self) -> Array:
        """A built-in noise's variance at x = 1 in each column; of length 1 if all have the same."""
        return self.noise.variance(np.ones(self.width if self.noise_by_column else 1, self.dtype))

    def noise_variance(self, x: Array, columns: Array) -> Array:
        """A built-in noise's variance at some entries, as a `Transform`."""
        return self.noise.at(columns).variance(x)
