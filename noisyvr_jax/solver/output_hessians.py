"""The Hessian of K outputs under a log link, each of which tilts the noise its own way."""

from typing import Any

import jax
import numpy as np
from jax import Array

from noisyvr_jax.problems.objective import Curvature
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.stacked import Columns
from noisyvr_jax.problems.task import Task
from noisyvr_jax.solver.hessian import Hessian


def hessian_at(
    task: Task, coef: Array, curvature: Curvature, least: Any = None, columns: Columns | None = None
) -> Hessian:
    """A `Hessian` of the kind that the `curvature` needs."""
    if isinstance(curvature.entries, list):
        return OutputHessians(task, coef, curvature, columns)
    return Hessian(task, coef, curvature, least, columns)


class OutputHessians(Hessian):
    """Block diagonal, with a `Hessian` for each output."""

    def __init__(
        self, task: Task, coef: Array, curvature: Curvature, columns: Columns | None
    ) -> None:
        def of(k: int, own: Task, params: Params) -> Hessian:
            part = jax.tree.map(lambda x: x[..., k], curvature._replace(entries=None))
            part = part._replace(entries=curvature.entries[k])
            return Hessian(own, params.coef, part, None, columns)

        self._parts = [of(k, *output) for k, output in enumerate(task.outputs(Params(coef)))]
        self.task, first = task if columns is None else columns.of_task(task), self._parts[0]
        self.rows, self.is_exact, self.overstatement = first.rows, first.is_exact, 1.0
        for name in ("squares", "variances", "ridge", "convexity"):
            setattr(self, name, task.xp.stack([getattr(x, name) for x in self._parts], axis=1))

    def centre(self, gradient: Array) -> Array:
        return self._by_output(Hessian.centre, gradient)

    def uncentre(self, step: Array) -> Array:
        return self._by_output(Hessian.uncentre, step)

    def loss_product(self, vector: Array, leverage: Any = np.inf) -> Array:
        return self._by_output(lambda part, x: part.loss_product(x, leverage), vector)

    def gram_in(self, bases: Any) -> Array:
        own = [None if bases is None else bases[k][None] for k in range(len(self._parts))]
        return self.task.xp.concatenate(list(map(Hessian.gram_in, self._parts, own)))

    def sample(self, count: int | None) -> tuple[Array, Array]:
        xp, outputs = self.task.xp, len(self._parts)
        samples = [part.sample(count and -(-count // outputs)) for part in self._parts]
        changes = [x * (xp.arange(outputs) == k)[None] for k, (_, x) in enumerate(samples)]
        return xp.concatenate([rows for rows, _ in samples]), xp.concatenate(changes)

    def _by_output(self, method: Any, vector: Array) -> Array:
        return self.task.xp.stack(list(map(method, self._parts, vector.T)), axis=1)
