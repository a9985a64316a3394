"""A problem's checked contents, as compiled code sees them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import scale_rows, take
from noisyvr_jax.problems.boxes import Box
from noisyvr_jax.problems.losses import Loss, get_loss
from noisyvr_jax.problems.noises import EntryNoise
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import sum_rows
from noisyvr_jax.problems.rows import Block, Rows, SparseRows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """What is behind a `Problem`, or behind one device's shard of it.

    Attributes:
        rows: The clean rows. Labels are folded in as rows are read, not here.
        targets: ±1, class numbers or real targets.
        weights: w_i/mean(w), by class for AUC. Rows that only pad a shard have weight 0.
        by_class: For AUC, the row numbers with the positive ones first.
        column_sizes: For the squared loss, each column's weighted mean of |x| and root mean of x².
        num_samples: n, over all shards.
        axis: The mesh axes that the rows are sharded over, inside `shard_map`.
        shard_size: How many of this shard's rows are real, with shape (1,).
    """

    rows: Rows
    targets: Array
    weights: Array | None
    by_class: Array | None
    column_sizes: Array | None
    l2: Any
    noise_box: Box
    penalty_box: Box
    loss_spec: Any = dataclasses.field(metadata={"static": True})
    intercept: bool = dataclasses.field(metadata={"static": True})
    output_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    num_samples: int = dataclasses.field(metadata={"static": True})
    axis: Any = dataclasses.field(metadata={"static": True}, default=None)
    shard_size: Array | None = None

    @property
    def loss(self) -> Loss:
        return get_loss(self.loss_spec)

    @property
    def noise(self) -> Any:
        return self.noise_box.open()

    @property
    def penalty(self) -> Any:
        return self.penalty_box.open()

    @property
    def dtype(self) -> Any:
        return self.rows.values.dtype

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    @property
    def sides(self) -> int:
        """How many rows make one sample."""
        return 2 if self.loss.name == "auc" else 1

    @property
    def custom_noise(self) -> bool:
        return self.noise is not None and not isinstance(self.noise, EntryNoise)

    @property
    def mean_is_known(self) -> bool:
        return self.noise is None or callable(getattr(self.noise, "mean", None))

    @property
    def keeps_zeros(self) -> bool:
        """Whether a perturbed row is as sparse as the clean one."""
        return self.noise is None or (not self.custom_noise and self.noise.keeps_zeros)

    @property
    def sparse_steps(self) -> bool:
        return isinstance(self.rows, SparseRows) and self.keeps_zeros

    @property
    def shards(self) -> int:
        return 1 if self.axis is None else lax.axis_size(self.axis)

    def zero_params(self) -> Params:
        intercept = jnp.zeros(self.output_shape, self.dtype) if self.intercept else None
        return Params(jnp.zeros((self.width, *self.output_shape), self.dtype), intercept)

    def signs(self, ids: Array) -> Array:
        """What each row is multiplied by: its label under a margin loss, and otherwise 1."""
        if self.loss.labels == "binary":
            return take(self.targets, ids)
        return jnp.ones(ids.shape, self.dtype)

    def row_weights(self, ids: Array) -> Array:
        return jnp.ones(ids.shape, self.dtype) if self.weights is None else take(self.weights, ids)

    def regulariser(self, coef: Array) -> Array:
        """(λ/2)‖θ‖² + r(θ)."""
        smooth = jnp.asarray(self.l2, coef.dtype) / 2 * jnp.sum(coef**2)
        return smooth if self.penalty is None else smooth + self.penalty.value(coef)

    def total(self, tree: Any) -> Any:
        """Sums over the shards."""
        return tree if self.axis is None else lax.psum(tree, self.axis)

    def largest(self, x: Array) -> Array:
        """The maximum over the shards."""
        return x if self.axis is None else lax.pmax(x, self.axis)

    def join_rows(self, values: Array) -> Array:
        """One value for each row of the whole problem, from each shard's own."""
        if self.axis is None:
            return values
        real = lax.all_gather(self.real_rows(), self.axis, tiled=True)
        (places,) = jnp.nonzero(real, size=self.num_samples)
        return lax.all_gather(values, self.axis, tiled=True)[places]

    def unit_variance(self) -> Array:
        """A built-in noise's variance at x = 1."""
        return self.noise.variance(jnp.ones((), self.dtype))

    def mean_variance(self) -> Array:
        """The noise's variance in each column, as a weighted mean over the rows."""
        if not self.keeps_zeros:
            return self.noise.variance(jnp.zeros(self.width, self.dtype))
        shares = self.row_weights(jnp.arange(self.rows.shape[0])) / self.num_samples
        return self.combine_rows(shares, self.noise.variance).coef

    def mean_rows(self, values: Array) -> Array:
        """The mean of dense rows under the noise; the rows themselves where it is unknown."""
        if self.custom_noise and self.mean_is_known:
            return jax.vmap(self.noise.mean)(values).astype(values.dtype)
        return values

    def combine_rows(self, factors: Array, transform: Any = None) -> Params:
        """Σ_i factors_i·E[x̂_i] over the folded rows, or Σ_i factors_i·transform(x_i), unfolded."""

        def mean(x: Array, columns: Array) -> Array:
            return self.mean_rows(x) if transform is None else transform(x)

        def visit(total: Params, block: Block, ids: Array, fresh: Array) -> Params:
            signs = self.signs(ids) if transform is None else 1
            folded = scale_rows(signs * fresh.astype(self.dtype), take(factors, ids))
            return Params(
                block.add_rmatvec(total.coef, folded, mean), total.intercept + folded.sum(0)
            )

        shape = factors.shape[1:]
        zeros = Params(jnp.zeros((self.width, *shape), self.dtype), jnp.zeros(shape, self.dtype))
        coef, intercept = self.total(sum_rows(self.rows, visit, zeros, self.custom_noise))
        return Params(coef, intercept if self.intercept else None)

    def real_rows(self) -> Array:
        """1 for each row, and 0 for those that pad a shard."""
        n = self.rows.shape[0]
        return (jnp.arange(n) < (n if self.shard_size is None else self.shard_size)).astype(
            self.dtype
        )

    def draw_chances(self) -> Array:
        """The chance that a uniform sample includes each row."""
        if self.sides == 1:
            return self.real_rows() / self.num_samples
        positives = jnp.sum(self.targets > 0).astype(self.dtype)
        return 1 / jnp.where(self.targets > 0, positives, self.num_samples - positives)

    def feature_mean(self) -> Params:
        mean = self.combine_rows(self.draw_chances())
        if self.sides == 2 and self.intercept:
            return mean._replace(intercept=jnp.zeros((), self.dtype))
        return mean
