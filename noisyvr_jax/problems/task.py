"""A problem's checked contents, as the solvers see them."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from noisyvr_jax._arrays import take
from noisyvr_jax._backend import Backend
from noisyvr_jax._checks import is_traced
from noisyvr_jax._pytrees import pytree, static
from noisyvr_jax.problems.boxes import Box, box
from noisyvr_jax.problems.losses import Loss, get_loss
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.rows import MappedRows, Rows, SparseRows, ViewRows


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
        offsets: What is added to each row's scores. Only Newton's steps without noise read it.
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

    @property
    def backend(self) -> Backend:
        """The host's if `hosting.on_host` made this task, and otherwise JAX's."""
        return self.rows.backend

    @property
    def xp(self) -> Any:
        return self.rows.backend.xp

    @property
    def loss(self) -> Loss:
        return get_loss(self.loss_spec)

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
        return isinstance(self.rows, SparseRows) and self.keeps_zeros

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
            targets=repeated(self.targets),
            weights=repeated(self.weights),
            target_rest=repeated(self.target_rest),
            noise_box=box(None),
            num_samples=n * views,
        )

    def zero_params(self) -> Params:
        intercept = self.xp.zeros(self.output_shape, self.dtype) if self.intercept else None
        return Params(self.xp.zeros((self.width, *self.output_shape), self.dtype), intercept)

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

    def with_offsets(self, z: Array, ids: Array | None = None) -> Array:
        """Scores of some rows, or of all, that are not folded, with their `offsets` added."""
        if self.offsets is None:
            return z
        return z + (self.offsets if ids is None else take(self.offsets, ids))

    def shares(self) -> Array:
        """Each row's share of the whole weight."""
        return self.row_weights(self.xp.arange(self.rows.shape[0])) / self.count

    def over_rows(self, part: str, z: Array, targets: Array) -> Any:
        """The loss's "value", "slope" or "bend" at each of many rows."""
        if self.loss.takes_rows:
            return getattr(self.loss, part)(z, targets)
        if self.loss.quadratic:
            error = z - targets
            halves = (error * error).reshape(len(z), -1).sum(axis=1) / 2
            return {"value": halves, "slope": error, "bend": self.xp.ones_like(z)}[part]
        return self.backend.call(_over_rows, self.loss_spec, part, z, targets)

    @property
    def l1(self) -> Any:
        """The L1 weight, which is 0 under any other penalty."""
        return self.xp.asarray(self.penalty.weight if self.has_l1 else 0, self.dtype)

    @property
    def has_l1(self) -> bool:
        return isinstance(self.penalty, L1)

    def prox(self, coef: Array, step: Any) -> Array:
        """The proximal map of a penalty that is not `separable_penalty`."""
        return self.backend.call(_prox, self.penalty_box, coef, self.xp.asarray(step, coef.dtype))

    def penalty_value(self, coef: Array) -> Any:
        """r(θ)."""
        if self.penalty is None:
            return 0
        if self.has_l1:
            return self.l1 * abs(coef).sum()
        return self.backend.call(_penalty_value, self.penalty_box, coef)

    def regulariser(self, coef: Array) -> Array:
        """(λ/2)‖θ‖² + r(θ)."""
        return self.xp.asarray(self.l2, coef.dtype) / 2 * (coef**2).sum() + self.penalty_value(coef)

    def total(self, tree: Any) -> Any:
        """Sums over the shards."""
        return tree if self.axis is None else lax.psum(tree, self.axis)

    def largest(self, x: Array) -> Array:
        """The maximum over the shards."""
        return x if self.axis is None else lax.pmax(x, self.axis)

    def gathered(self, tree: Any) -> Any:
        """The shards' arrays, end to end."""
        return tree if self.axis is None else lax.all_gather(tree, self.axis, tiled=True)

    def join_rows(self, values: Array) -> Array:
        """One value for each row of the whole problem, from each shard's own."""
        if self.axis is None:
            return values
        real = self.gathered(self.real_rows())
        (places,) = jnp.nonzero(real, size=self.num_samples)
        return self.gathered(values)[places]

    def noise_acts(self) -> Any:
        """False without noise, and for a built-in one whose level, which may be traced, is zero."""
        return self.noise is not None and (self.custom_noise or self.unit_variance() > 0)

    def unit_variance(self) -> Array:
        """A built-in noise's variance at x = 1."""
        return self.noise.variance(self.xp.ones((), self.dtype))

    def mean_rows(self, values: Array) -> Array:
        """The mean of dense rows under the noise; the rows themselves where it is unknown."""
        if (
            self.custom_noise
            and self.mean_is_known
            and not isinstance(self.rows, ViewRows | MappedRows)
        ):
            means = jax.vmap(self.noise.mean)(self.rows.sources(jnp.zeros(0), values))
            return means.astype(values.dtype)
        return values

    def real_rows(self) -> Array:
        """1 for each row, and 0 for those that only pad the rows or a shard."""
        n, count = self.rows.shape[0], self.rows.count if self.axis is None else self.shard_size
        return (jnp.arange(n) < (n if count is None else count)).astype(self.dtype)

    def draw_chances(self) -> Array:
        """The chance that a uniform sample includes each row."""
        if self.sides == 1:
            return self.real_rows() / self.count
        positives = jnp.sum(self.targets > 0).astype(self.dtype)
        return self.real_rows() / jnp.where(self.targets > 0, positives, self.count - positives)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _over_rows(loss_spec: Any, part: str, z: Array, targets: Array) -> Array:
    return jax.vmap(getattr(get_loss(loss_spec), part))(z, targets)


@jax.jit
def _prox(penalty_box: Box, coef: Array, step: Array) -> Array:
    return penalty_box.open().prox(coef, step).astype(coef.dtype)


@jax.jit
def _penalty_value(penalty_box: Box, coef: Array) -> Array:
    return jnp.asarray(penalty_box.open().value(coef), coef.dtype)
