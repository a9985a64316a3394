"""The Hessian of the expected loss plus (λ/2)‖θ‖², as passes over the rows.

    H = Σ_i h_i·(x_i x_iᵀ + diag V_i) + λ·I,    h_i = w_i·E φ″ / Σw

That is exact without noise, and for the squared loss. Otherwise it holds only where the noise
moves a row's score little. Other rows are "wide": they give φ″(ẑ)·x̂x̂ᵀ for a few draws of x̂,
which is unbiased whatever the tails are.

Vectors have the shape (d + 1, *outputs). The last entry is the centred intercept b + μᵀθ, where μ
is the rows' mean under h, so that it is nearly independent of the others.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import (
    expand,
    inner,
    interleave,
    running_sums,
    scale_rows,
    spread,
    take,
    transposed,
)
from noisyvr_jax.problems.objective import why_inexact
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.passes import map_rows, sum_rows
from noisyvr_jax.problems.rows import Block, DenseRows
from noisyvr_jax.problems.samples import perturbing
from noisyvr_jax.problems.task import Task

T = TypeVar("T")

# The smoothed φ″ overstates the curvature along θ by 1 + π·variance/8, which is 2.6 here.
_WIDE_VARIANCE = 4.0
# A loss that is linear somewhere keeps this share of |φ′|/|z| as curvature, so that steps exist.
_LEAST_BEND = 1e-4


def stack(params: Params) -> Array:
    """The coefficients and then the intercept, or zeros in its place."""
    last = jnp.zeros_like(params.coef[0]) if params.intercept is None else params.intercept
    return jnp.concatenate([params.coef, last[None]])


def unstack(task: Task, vector: Array) -> Params:
    return Params(vector[:-1], vector[-1] if task.intercept else None)


def takes_draws(task: Task) -> bool:
    """If not, φ″ is taken at the clean scores: that is exact, or the objective is only sampled."""
    return task.noise is not None and not task.loss.quadratic and why_inexact(task) is None


def least_draws(task: Task) -> Array:
    """Fewer than a few thousand samples make a poor Hessian even of a few columns."""
    return jnp.asarray(-(-4096 // task.count), jnp.int32)


def most_draws(task: Task) -> int:
    """Each draw keeps a number for each row, so large problems get few."""
    return max(1, min(64, 2**20 // task.rows.shape[0])) if takes_draws(task) else 1


class Hessian:
    """H at some parameters.

    Attributes:
        mean: μ, which is zero without an intercept.
        squares: The diagonal of Σ h·x xᵀ, before centring.
        variances: That after centring, with the intercept's last.
        ridge: λ plus the noise's diagonal, and zero for the intercept.
        unseen: The noise's diagonal over the wide rows, which their draws stand in for.
    """

    def __init__(self, task: Task, params: Params, draws: Array, seed: Array) -> None:
        self._task, self._seed, self._wide = task, seed, None
        self._draws: Any = 1
        self._scores, self._bends, self._smoothed, self._wide = self._rows_at(params, 0)
        if most_draws(task) > 1:
            any_wide = task.total(self._wide.sum()) > 0  # type: ignore[union-attr]
            self._draws = jnp.where(any_wide, jnp.minimum(draws, most_draws(task)), 1)
        self._bends = lax.fori_loop(
            1,
            self._draws,
            lambda k, bends: bends.at[k].set(self._rows_at(params, k)[1]),
            jnp.broadcast_to(self._bends, (most_draws(task), *self._bends.shape)),
        )
        self._survey()

    def centre(self, gradient: Array) -> Array:
        """A gradient by (θ, b), as one by (θ, b + μᵀθ)."""
        shift = expand(jnp.append(self.mean, 0), gradient.ndim) * gradient[-1:]
        return gradient - shift

    def uncentre(self, step: Array) -> Array:
        """A step of (θ, b + μᵀθ), as one of (θ, b)."""
        return step.at[-1].add(-jnp.tensordot(self.mean, step[:-1], 1, precision="highest"))

    def loss_product(self, vector: Array) -> Array:
        """Σ h·x xᵀ times a vector: H without its `ridge`."""
        coef, intercept = unstack(self._task, self.uncentre(vector))

        def bent(ids: Array, h: Array, fresh: Array, change: Array) -> Array:
            change += 0 if intercept is None else intercept[None]
            return scale_rows(fresh, self._times_bend(ids, h, change))

        def visit(total: Any, block: Block, ids: Array, h: Array, fresh: Array, read: Any) -> Any:
            change = bent(ids, h, fresh, block.matvec(coef, read))
            return block.add_rmatvec(total[0], change, read), total[1] + change.sum(axis=0)

        def across(total: Any, block: Any, ids: Array, h: Array, fresh: Array, read: Any) -> Any:
            rows = block.transformed(read)
            change = bent(ids, h, fresh, transposed(inner(coef, rows)))
            product = jnp.matmul(transposed(change), rows, precision="highest")
            return total[0] + product, total[1] + change.sum(axis=0)

        # With the outputs first, a CPU takes half as long over dense rows.
        turned = isinstance(self._task.rows, DenseRows) and coef.ndim == 2
        coef = transposed(coef) if turned else coef
        zeros = jnp.zeros_like(coef), jnp.zeros_like(vector[-1])
        total, last = self._sum(across if turned else visit, zeros)
        product = Params(total.T if turned else total, last if self._task.intercept else None)
        return self.centre(stack(product))

    def sample(self, count: int) -> tuple[Array, Array]:
        """Centred rows u and changes of their scores a, so that Σ (u ⊗ a)(u ⊗ a)ᵀ ≈ Σ h·x xᵀ.

        Rows and outputs are picked in proportion to h, and every shard gets the same `count`.
        """
        task, bends = self._task, self._smoothed.reshape(len(self._smoothed), -1)
        count = -(-count // task.shards)
        stops = running_sums(bends.ravel())
        marks = (jnp.arange(count, dtype=stops.dtype) + 0.5) * (stops[-1] / count)
        places = jnp.minimum(jnp.searchsorted(stops, marks), len(stops) - 1)
        ids, outputs = jnp.divmod(places, bends.shape[1])
        picked = jax.nn.one_hot(outputs, bends.shape[1], dtype=task.dtype)
        h = take(self._smoothed, ids)
        changes = self._times_bend(ids, h, picked.reshape(h.shape)).reshape(count, -1)
        changes = jnp.nan_to_num(changes / jnp.abs(changes).max(axis=1, keepdims=True))
        lengths = jnp.maximum(jnp.sum(changes**2, axis=1), 1)
        rows = task.rows.dense(ids) - self.mean[None]
        rows = jnp.pad(rows, ((0, 0), (0, 1)), constant_values=float(task.intercept))
        found = rows, scale_rows(jnp.sqrt(stops[-1] / count / lengths), changes)
        return found if task.axis is None else lax.all_gather(found, task.axis, tiled=True)

    def gram(self, bases: Array) -> Array:
        """Bᵀ·(Σ h·x xᵀ)·B for each output's own h and B, of shape (outputs, d + 1, d + 1).

        The rows are multiplied by B first, so that directions in which they nearly cancel keep
        their digits.
        """

        def visit(total: Array, block: Any, ids: Array, h: Array, fresh: Array, read: Any) -> Any:
            rows = block.transformed(read) - self.mean[None]
            rows = jnp.pad(rows, ((0, 0), (0, 1)), constant_values=1)
            roots = jnp.sqrt(scale_rows(fresh, h)).reshape(len(ids), -1).T
            rows = roots[:, :, None] * jnp.einsum("ij,kjl->kil", rows, bases, precision="highest")
            return total + jnp.einsum("kij,kil->kjl", rows, rows, precision="highest")

        return self._sum(visit, jnp.zeros_like(bases), densify=True)

    def holds_at(self, params: Params) -> Array:
        """Whether every row keeps half its curvature at `params`.

        If one does not, it may be all that makes a long step look short.
        """
        if self._task.loss.quadratic:
            return jnp.asarray(True)
        before, after = self._bends[0], self._rows_at(params, 0)[1]
        fades = (2 * after < before) & (before > jnp.sqrt(jnp.finfo(before.dtype).tiny))
        return self._task.total(fades.sum()) == 0

    def _rows_at(self, params: Params, draw: Any) -> tuple[Array, Array, Array, Array | None]:
        """Each row's score, its h in one draw, its smoothed h, and whether it is wide."""
        task, loss, draws = self._task, self._task.loss, takes_draws(self._task)

        def moments(block: Block, ids: Array) -> Array:
            parts = [block.matvec(params.coef)]
            if draws:
                parts.append(block.matvec(params.coef**2, lambda x, _: task.noise.variance(x)))
                parts.append(block.matvec(params.coef, perturbing(task, ids, self._seed, draw)))
            return jnp.stack(parts, axis=1)

        def folded(z: Array) -> Array:
            z = z + params.intercept[None] if task.intercept else z
            return scale_rows(task.signs(jnp.arange(len(z))), z)

        def bend(z: Array, y: Array) -> Array:
            least = jnp.minimum(jnp.abs(loss.slope(z, y)) / (1 + jnp.abs(z)), 1)
            return jnp.maximum(loss.bend(z, y), _LEAST_BEND * least)

        shares = task.shares()
        if loss.quadratic:
            z = jnp.zeros((len(shares), *task.output_shape), task.dtype)
        else:
            z, *noisy = jnp.unstack(map_rows(task.rows, moments, self._densify), axis=1)
        if not draws:
            h = scale_rows(shares, jax.vmap(bend)(folded(z), task.targets))
            return folded(z), h, h, None
        variance, drawn = noisy
        sampled = smoothed = jax.vmap(bend)(folded(drawn), task.targets)
        wide = jnp.ones(len(z), bool)
        if loss.smoothed is not None:
            smoothed = jax.vmap(loss.smoothed)(folded(z), variance, task.targets)[1]
            wide = variance.reshape(len(z), -1).max(axis=1) > _WIDE_VARIANCE
        wide = wide if self._wide is None else self._wide
        h = jnp.where(expand(wide, z.ndim), sampled, smoothed)
        return folded(z), scale_rows(shares, h), scale_rows(shares, smoothed), wide

    @property
    def _densify(self) -> bool:
        return takes_draws(self._task) and not self._task.keeps_zeros

    def _sum(self, visit: Callable[..., T], zeros: T, densify: bool = False) -> T:
        """The mean over the draws of `visit(sums, block, ids, h, fresh, read)` over all rows."""

        def add_draw(draw: Any, total: T) -> T:
            def on_block(sums: T, block: Block, ids: Array, fresh: Array) -> T:
                def read(x: Array, columns: Array) -> Array:
                    if self._wide is None:
                        return x
                    drawn = perturbing(self._task, ids, self._seed, draw)(x, columns)
                    return jnp.where(take(self._wide, ids)[:, None], drawn, x)

                share = fresh.astype(self._task.dtype) / self._draws
                return visit(sums, block, ids, take(bends, ids), share, read)

            bends = self._bends[draw]
            part = sum_rows(self._task.rows, on_block, zeros, densify or self._densify, rough=True)
            return jax.tree.map(jnp.add, total, part)

        if most_draws(self._task) == 1:
            return self._task.total(add_draw(0, zeros))
        return self._task.total(lax.fori_loop(0, self._draws, add_draw, zeros))

    def _times_bend(self, ids: Array, h: Array, change: Array) -> Array:
        """Each row's Hessian, whose diagonal is h, times a change of its scores."""
        task, loss = self._task, self._task.loss
        if not task.output_shape or loss.quadratic or self._wide is not None:
            return h * change
        z, y, shares = (take(x, ids) for x in (self._scores, task.targets, task.shares()))
        relative = change
        if loss.shift_invariant:  # A confident row's product would otherwise cancel to noise.
            relative -= jnp.take_along_axis(change, z.argmax(axis=1, keepdims=True), axis=1)
        product = jax.jvp(lambda z: jax.vmap(loss.slope)(z, y), (z,), (relative,))[1]
        floor = jnp.maximum(h - scale_rows(shares, jax.vmap(loss.bend)(z, y)), 0)
        # The last term keeps rounding from making H indefinite where outputs can shift together.
        return scale_rows(shares, product) + (floor + 16 * jnp.finfo(h.dtype).eps * h) * change

    def _survey(self) -> None:
        """Sets the attributes, in one pass."""
        task, shape = self._task, self._task.output_shape

        def visit(sums: Any, block: Block, ids: Array, h: Array, fresh: Array, read: Any) -> Any:
            transforms, weights = [read, lambda x, columns: read(x, columns) ** 2], [h, h]
            if task.noise is not None:
                wide = False if self._wide is None else expand(take(self._wide, ids), h.ndim)
                smoothed = take(self._smoothed, ids)
                weights += [jnp.where(wide, 0, smoothed), jnp.where(wide, smoothed, 0)]
                transforms += [lambda x, _: task.noise.variance(x)] * 2
            factors = scale_rows(fresh, interleave(weights, 1))
            return block.add_rmatvecs(sums[0], factors, transforms), sums[1] + factors.sum(axis=0)

        fields = (2 if task.noise is None else 4, *shape)
        zeros = jnp.zeros((task.width, *fields), task.dtype), jnp.zeros(fields, task.dtype)
        columns, totals = self._sum(visit, zeros)
        first, squares, *noise = jnp.unstack(columns, axis=1)
        if not task.keeps_zeros:
            noise = [task.unit_variance() * jnp.broadcast_to(x, first.shape) for x in totals[2:]]
        total, nothing = totals[0], jnp.zeros_like(first)
        calm, unseen = noise or (nothing, nothing)

        self.mean = jnp.zeros(task.width, task.dtype)
        if task.intercept:
            weight = jnp.maximum(total.sum(), jnp.finfo(task.dtype).tiny)
            self.mean = first.reshape(task.width, -1).sum(axis=1) / weight
        mean = spread(self.mean, first.shape)
        # For a column far from zero this cancels, and is then only a guess at the scale.
        variances = jnp.maximum(
            squares - mean * (2 * first - mean * total[None]),
            4 * jnp.finfo(task.dtype).eps * squares,
        )
        self.squares, self.unseen = stack(Params(squares)), stack(Params(unseen))
        self.variances = stack(Params(variances, total if task.intercept else None))
        self.ridge = stack(Params(jnp.asarray(task.l2, task.dtype) + calm))
