"""A problem's checked contents, as the solvers see them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from noisyvr_jax import _hashing as hashing
from noisyvr_jax import kernels
from noisyvr_jax._arrays import call_jitted, in_dtype, in_numpy, namespace, scale_rows, take
from noisyvr_jax._checks import is_traced
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.problems.boxes import Box, box
from noisyvr_jax.problems.losses import Loss, finite_if_weightless, get_loss
from noisyvr_jax.problems.noises import Dropout, EntryNoise, Gaussian, Poisson
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.regulariser import Regulariser
from noisyvr_jax.problems.rows import MappedRows, Rows, ViewRows
from noisyvr_jax.problems.scores import shifts

ROW_ARRAYS = ("targets", "weights", "target_rest", "offsets", "offset_rest")
"""The fields of a `Task` that have an entry for each row, beside the rows themselves."""

SHARDED_FIELDS = ("rows", "shard_size", *ROW_ARRAYS)
"""Those that differ from shard to shard."""


class Sample(NamedTuple):
    """A fixed sample: so many perturbed `copies` of each row, a power of two, from one `seed`."""

    seed: Any
    copies: Any

    def seed_of(self, task: "Task") -> Array:
        """Each shard numbers its rows from 0, so it needs a seed of its own."""
        if task.axis is None:
            return self.seed
        return hashing.stream(self.seed, lax.axis_index(task.axis))

    def phase(self, copy: Any) -> Array:
        """The copies' phases are spread evenly over the 32-bit words."""
        copy, copies = (namespace(x).asarray(x).astype(np.uint32) for x in (copy, self.copies))
        return copy * (np.uint32(2**31) // copies) * np.uint32(2)


@pytree
@dataclasses.dataclass(frozen=True)
class Task:
    """What is behind a `Problem`, or behind one device's shard of it.

    Attributes:
        rows: The clean rows. Labels are folded in as rows are read, not here.
        targets: ±1, class numbers or real targets.
        weights: w_i/mean(w), by class for AUC. Rows that only pad a shard have weight 0.
        by_class: For AUC, the row numbers with the positive ones first.
        column_sizes: For the squared loss, each column's weighted mean of |x| and root mean of x².
        num_samples: n, over all shards, with any rows that pad it. `count` is without them.
        axis: The mesh axes that the rows are sharded over, inside `shard_map`.
        shard_size: How many of this shard's rows are real, with shape (1,).
        target_rest: What the cast took from real targets, where that matters.
        lost_variance: The rows' largest variance along a direction that the cast has erased.
        held: The arrays that a user's noise closes over.
        offsets: What is added to each row's scores. With K outputs it has K columns, or one.
        origin: On the host, the task in JAX's arrays that this one is a view of.
        offset_rest: As `target_rest`, for the offsets.
        bounds: Those of the coefficients, lower and upper, or None.
        loss_family: The `Tweedie` or `Huber` that `loss_spec` names, whose setting is traced.
        sample: A `Sample` whose mean takes the place of the expectation over the noise, or None.
    """

    rows: Rows
    targets: Array
    weights: Array | None
    by_class: Array | None
    column_sizes: Array | None
    l2: Any
    noise_box: Box
    penalty_box: Box
    loss_spec: Any = static()
    intercept: bool = static()
    output_shape: tuple[int, ...] = static()
    num_samples: int = static()
    axis: Any = static(None)
    shard_size: Array | None = None
    target_rest: Array | None = None
    lost_variance: Any = 0.0
    held: Any = None
    offsets: Array | None = None
    origin: Any = None
    offset_rest: Array | None = None
    bounds: Any = None
    loss_family: Any = None
    sample: Any = None

    @property
    def xp(self) -> Any:
        """NumPy if `hosting.on_host` made this task, and otherwise `jax.numpy`."""
        return self.rows.xp

    @property
    def loss(self) -> Loss:
        return get_loss(self.loss_family or self.loss_spec)

    @functools.cached_property
    def noise(self) -> Any:
        return self.noise_box.open()

    @functools.cached_property
    def penalty(self) -> Any:
        return self.penalty_box.open()

    @property
    def dtype(self) -> Any:
        return self.rows.dtype

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    @property
    def count(self) -> Any:
        """n, which is traced if the rows are padded."""
        return self.num_samples if self.rows.count is None else self.rows.count.astype(self.dtype)

    @property
    def sides(self) -> int:
        """How many rows make one sample."""
        return 2 if self.loss.pairs else 1

    @property
    def fits_intercept(self) -> bool:
        """Whether there is an intercept that the loss depends on. It cancels in a pair."""
        return self.intercept and self.sides == 1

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
    def separable_penalty(self) -> bool:
        """Whether each column can take its proximal step alone."""
        return isinstance(self.penalty, L1 | None)

    @property
    def sparse_steps(self) -> bool:
        return not self.rows.is_dense and self.keeps_zeros

    @property
    def shards(self) -> int:
        return 1 if self.axis is None else lax.axis_size(self.axis)

    def separated(self) -> "Task":
        """The same objective without noise, with each view as a row; this task if it has none."""
        if not self.has_views:
            return self
        assert isinstance(self.rows, ViewRows)
        n, views, _ = self.rows.values.shape

        def repeated(x: Any) -> Any:
            if x is None:
                return None
            return (x if is_traced(x) else np.asarray(x)).repeat(views, axis=0)

        by_class = repeated(self.by_class)
        if by_class is not None:
            by_class = by_class * views + np.arange(n * views, dtype=np.int32) % views
        return dataclasses.replace(
            self,
            rows=self.rows.separated(),
            by_class=by_class,
            **self.row_arrays(repeated),
            noise_box=box(None),
            num_samples=n * views,
        )

    def outputs(self, params: Params) -> list[tuple["Task", Params]]:
        """A task and its parameters for each of K outputs, whose losses must be their own."""

        def of(k: int) -> tuple[Task, Params]:
            arrays = self.row_arrays(lambda x: x[:, k % x.shape[1]] if x.ndim > 1 else x)
            task = dataclasses.replace(self, output_shape=(), **arrays)
            return task, jax.tree.map(lambda x: x[..., k], params)

        return [of(k) for k in range(self.output_shape[0])]

    def without_noise(self) -> "Task":
        """The task on its clean rows, with each view as a row."""
        return dataclasses.replace(self.separated(), noise_box=box(None), held=None)

    def without_regulariser(self) -> "Task":
        return dataclasses.replace(self, l2=0.0, penalty_box=box(None), bounds=None)

    def zero_params(self) -> Params:
        intercept = self.xp.zeros(self.output_shape, self.dtype) if self.intercept else None
        return Params(self.xp.zeros((self.width, *self.output_shape), self.dtype), intercept)

    def params_outline(self) -> Params:
        """The parameters' shapes and dtype, without arrays."""
        shapes = (self.width, *self.output_shape), self.output_shape if self.intercept else None
        return Params(*(x if x is None else jax.ShapeDtypeStruct(x, self.dtype) for x in shapes))

    def signs(self, ids: Array) -> Array:
        """What each row is multiplied by: its label under a margin loss, and otherwise 1."""
        if self.loss.labels == "binary":
            return take(self.targets, ids)
        return self.xp.ones(ids.shape, self.dtype)

    def row_weights(self, ids: Array) -> Array:
        if self.weights is not None:
            return take(self.weights, ids)
        if self.rows.count is None:
            return self.xp.ones(ids.shape, self.dtype)
        return (ids < self.rows.count).astype(self.dtype)

    def shifts(self, intercept: Array | None, ids: Array | None = None) -> Any:
        """What is added to xᵀθ in the rows `ids`, or in all, before they are folded."""
        whole = ids is None or self.offsets is None
        return shifts(intercept, self.offsets if whole else take(self.offsets, ids))  # type: ignore[arg-type]

    def row_arrays(self, function: Callable[[Any], Any]) -> dict[str, Any]:
        """`function` of each of the `ROW_ARRAYS` that the task has."""
        arrays = {name: getattr(self, name) for name in ROW_ARRAYS}
        return {name: function(x) for name, x in arrays.items() if x is not None}

    def in_jax(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(task, *arguments)`, where that draws noise or runs a user's code.

        The host compiles that one function, and gets its results as NumPy's arrays.
        """
        if self.origin is None:
            return function(self, *arguments)
        return in_numpy(jax.jit(function)(self.origin, *arguments))

    @property
    def draws_in_kernels(self) -> bool:
        """Whether it is on the host, and the kernels can draw its noise there."""
        if self.origin is None or kernels.extension is None:
            return False
        is_known = type(self.noise) in (Dropout, Gaussian, Poisson)
        return self.noise is None or (is_known and self.rows.matrix.native is not None)  # type: ignore[union-attr]

    def drawing(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`in_jax`, for a function that can also have the kernels draw its noise."""
        if self.draws_in_kernels and not self.loss.opaque:  # That would call JAX for each copy.
            return function(self, *arguments)
        return self.in_jax(function, *arguments)

    def clip_zero_weight_scores(self, z: Array, ids: Array | None = None) -> Array:
        """So that exp(z) cannot overflow and give 0·inf. z is of the rows `ids`, or of all."""
        if self.loss.log_link is None or (self.weights is None and self.rows.count is None):
            return z
        weights = self.row_weights(self.xp.arange(len(z)) if ids is None else ids)
        return finite_if_weightless(self.loss, weights, z)

    def shares(self) -> Array:
        """Each row's share of the whole weight."""
        if self.weights is not None:
            return self.weights / self.count
        if self.rows.count is None:
            return self.xp.full(self.rows.shape[0], 1 / self.count, self.dtype)
        return self.real_rows() / self.count

    def over_rows(self, part: str, z: Array, targets: Array) -> Any:
        """The loss's "value", "slope" or "curvature_at" at each of many rows."""
        if not self.loss.takes_rows:
            return call_jitted(self.xp, _over_rows, self.loss_spec, part, z, targets)
        found = getattr(self.loss, part)(z, targets)
        return found.sum(axis=1) if part == "value" and found.ndim > 1 else found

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

    @property
    def regulariser(self) -> Regulariser:
        return self.regulariser_in(self.xp, self.dtype)

    def regulariser_in(self, xp: Any, dtype: Any) -> Regulariser:
        l1 = self.penalty.weight if self.has_l1 else 0
        l2, l1, bounds = jax.tree.map(lambda x: xp.asarray(x, dtype), (self.l2, l1, self.bounds))
        own = None if self.separable_penalty else self.penalty_box
        return Regulariser(l2, l1, self.has_l1, own, bounds)

    def clipped(self, params: Any) -> Any:
        """The nearest parameters within the bounds."""
        if self.bounds is None:
            return params
        return params._replace(coef=self.regulariser.clipped(params.coef))

    def settings(self) -> dict[str, Any]:
        """The fields whose leaves are each one number, or one for each column."""
        names = ["l2", "bounds", *["noise_box"] * (not self.custom_noise)]
        return {x: getattr(self, x) for x in names + ["penalty_box"] * self.separable_penalty}

    def with_column_settings(self, function: Callable[[Any], Any]) -> "Task":
        """The task with `function` of each setting that differs by column."""
        changed = jax.tree.map(lambda x: function(x) if np.ndim(x) else x, self.settings())
        return dataclasses.replace(self, **changed)

    def specs(self, split: PartitionSpec) -> "Task":
        """For `shard_map`: the rows are `split`, and every device has all the rest."""
        whole = jax.tree.map(lambda _: PartitionSpec(), self)
        return dataclasses.replace(whole, **dict.fromkeys(SHARDED_FIELDS, split))  # type: ignore[arg-type]

    def total(self, tree: Any) -> Any:
        """Sums over the shards."""
        return tree if self.axis is None else lax.psum(tree, self.axis)

    def largest(self, x: Array) -> Array:
        """The maximum over the shards."""
        return x if self.axis is None else lax.pmax(x, self.axis)

    def agreed(self, tree: Any) -> Any:
        """The first shard's copy of what every shard has.

        A GPU adds in any order, so the copies drift apart. Devices that branched on their own would
        wait for ever in different collectives.
        """
        if self.axis is None:
            return tree
        first = lax.axis_index(self.axis) == 0
        return self.total(jax.tree.map(lambda x: jnp.where(first, x, 0), tree))

    def gathered(self, tree: Any) -> Any:
        """The shards' arrays, end to end."""
        return tree if self.axis is None else lax.all_gather(tree, self.axis, tiled=True)

    def own_rows(self, values: Array) -> Array:
        """Undoes `join_rows`. The rows that pad a shard get zeros."""
        if self.axis is None:
            return values
        places = self.first_row() + jnp.arange(self.rows.shape[0])
        return scale_rows(self.real_rows(), values.at[places].get(mode="clip"))

    def first_row(self) -> Array:
        """The number that this shard's first row has in the whole problem."""
        sizes = self.gathered(self.shard_size)
        return (jnp.cumsum(sizes) - sizes)[lax.axis_index(self.axis)].astype(jnp.int32)

    def join_rows(self, values: Array) -> Array:
        """One value for each row of the whole problem, from each shard's own."""
        if self.axis is None:
            return values
        real = self.gathered(self.real_rows())
        (places,) = jnp.nonzero(real, size=self.num_samples)
        return self.gathered(values)[places]

    def noise_acts(self) -> Any:
        """False without noise, and for a built-in one whose level, which may be traced, is zero."""
        return self.noise is not None and (self.custom_noise or self.unit_variances().max() > 0)

    @property
    def noise_by_column(self) -> bool:
        """Whether a built-in noise has a level for each column."""
        return not self.custom_noise and any(map(np.ndim, jax.tree.leaves(self.noise_box)))

    def unit_variances(self) -> Array:
        """A built-in noise's variance at x = 1 in each column; of length 1 if all have the same."""
        return self.noise.variance(np.ones(self.width if self.noise_by_column else 1, self.dtype))

    def noise_variance(self, x: Array, columns: Array) -> Array:
        """A built-in noise's variance at some entries, as a `Transform`."""
        return self.noise.at(columns).variance(x)

    def mean_rows(self, values: Array) -> Array:
        """The mean of dense rows under the noise; the rows themselves where it is unknown."""
        stored = isinstance((self.origin or self).rows, ViewRows | MappedRows)
        if self.custom_noise and self.mean_is_known and not stored:
            return self.in_jax(_mean_rows, in_dtype(values, self.dtype))
        return values

    def real_rows(self) -> Array:
        """1 for each row, and 0 for those that only pad the rows or a shard."""
        n, count = self.rows.shape[0], self.rows.count if self.axis is None else self.shard_size
        return (self.xp.arange(n) < (n if count is None else count)).astype(self.dtype)

    def strata(self, ids: Array) -> Array:
        """Whether each row is in each stratum, with shape (rows, sides).

        A sample takes one row from each. AUC has the positive and the negative rows as strata.
        """
        if self.sides == 1:
            return self.xp.ones((len(ids), 1), self.dtype)
        positive = take(self.targets, ids) > 0
        return self.xp.stack([positive, ~positive], axis=1).astype(self.dtype)

    def draw_chances(self) -> Array:
        """The chance that a uniform sample includes each row."""
        if self.sides == 1:
            return self.real_rows() / self.count
        positives = (self.targets > 0).sum().astype(self.dtype)
        return self.real_rows() / self.xp.where(self.targets > 0, positives, self.count - positives)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _over_rows(loss_spec: Any, part: str, z: Array, targets: Array) -> Array:
    return jax.vmap(getattr(get_loss(loss_spec), part))(z, targets)


def _mean_rows(task: Task, values: Array) -> Array:
    return jax.vmap(task.noise.mean)(task.rows.sources(jnp.zeros(0), values)).astype(values.dtype)
