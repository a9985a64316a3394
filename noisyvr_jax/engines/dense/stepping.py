"""One step: a product for the batch's scores, the method's move, and a product for its sums.

Coefficients have the columns on their last axis here. On a CPU that halves the products' time.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from noisyvr_jax._arrays import expand, inner, scale_rows, transposed
from noisyvr_jax.engines.dense.metric import Inverse, along_columns
from noisyvr_jax.engines.rounding import stepped
from noisyvr_jax.methods.base import Move, Sums, terms_of
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.rows import Draws
from noisyvr_jax.problems.samples import Labels, read_dense
from noisyvr_jax.problems.task import Task


class Features:
    """A batch's folded rows, under the names that `Sums` and `Factors` have for them."""

    def __init__(self, task: Task, draws: Draws, labels: Labels) -> None:
        self.task, self.labels, self.signs = task, labels, labels.signs
        clean, noisy = read_dense(task, draws)
        self.rows = {"clean": clean, "noisy": noisy}
        if task.noise is not None:  # XLA would otherwise draw the noise again for each product.
            self.rows["noisy"] = lax.optimization_barrier(noisy)
        if task.noise is not None and not task.custom_noise:
            self.rows["variance"] = task.relative_variance(clean, jnp.arange(task.width)[None])

    def sums(self, params: Params, names: tuple[str, ...]) -> Sums:
        def of(name: str) -> Array:
            if name == "square":
                return (
                    jnp.sum(self.rows["noisy"] ** 2, axis=1) + self.task.intercept * self.signs**2
                )
            if name == "variance":
                return transposed(inner(params.coef**2, self.rows[name]))
            products = transposed(inner(params.coef, self.rows[name]))
            return products + self.labels.shifts(params.intercept)

        return Sums(**{name: of(name) for name in names})

    def totals(self, move: Move) -> dict[str, Params]:
        """Each part of the move, summed over the batch. Parts on the same rows share a product."""
        terms = terms_of(move)
        wanted: dict[str, list[tuple[str, Array]]] = {}
        for part, factors in terms.items():
            for name, x in factors.items():
                rows = "noisy" if self.task.noise is None else name
                wanted.setdefault(rows, []).append((part, x))

        coefs: dict[str, list[Array]] = {part: [] for part in terms}
        for name, entries in wanted.items():
            stacked = lax.optimization_barrier(jnp.stack([x.T for _, x in entries]))
            flat = stacked.reshape(-1, len(self.signs))
            product = jnp.matmul(flat, self.rows[name], precision="highest")
            for (part, _), x in zip(entries, product.reshape(*stacked.shape[:-1], -1), strict=True):
                coefs[part].append(x)

        def total(part: str) -> Params:
            coef = functools.reduce(jnp.add, coefs[part])
            if not self.task.intercept or part == "pull":
                return Params(coef)
            factors = functools.reduce(jnp.add, terms[part].values())
            return Params(coef, scale_rows(self.signs, factors).sum(axis=0))

        return self.task.total({part: total(part) for part in terms})


def direction(
    params: Params, totals: dict[str, Params], kappa: Any, mean: Params | None, shrink: Array
) -> Params:
    """grad + pull∘θ + κ·mean + `shrink`∘θ."""
    coef, intercept = totals["grad"]
    coef += along_columns(shrink, coef) * params.coef
    if "pull" in totals:
        coef += totals["pull"].coef * params.coef
    if mean is not None:
        coef += expand(kappa, coef.ndim) * mean.coef
        intercept = None if intercept is None else intercept + kappa * mean.intercept
    return Params(coef, intercept)


def moved(task: Task, params: Params, gradient: Params, steps: Inverse, dither: Any) -> Params:
    """The proximal step, with `steps` in the place of a learning rate."""
    theta, change = params.coef, -steps.of_coef(steps.centred(gradient))
    threshold = None
    if task.penalty is not None:
        weight = task.regulariser.l1
        threshold = along_columns(weight * steps.diagonal, theta)
    coef = task.regulariser.clipped(stepped(theta, change, threshold, dither).T).T
    if params.intercept is None:
        return Params(coef)
    shift = steps.intercept * gradient.intercept + inner(coef - theta, steps.mean)
    return Params(coef, params.intercept - shift)
