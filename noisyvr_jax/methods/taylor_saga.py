"""S-SAGA on the smoothed slope d₀, plus what the noise leaves over, plus h·V∘θ.

See "`taylor_saga`" in `docs/derivations.md`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax._pytrees import static
from noisyvr_jax.methods.base import Factors, Method, Move, Step, Sums, check_table
from noisyvr_jax.methods.ssaga import SSAGA, table_share
from noisyvr_jax.problems import means
from noisyvr_jax.problems.gradients import check_taylor, taylor_terms
from noisyvr_jax.problems.losses import probit_scale, softmax
from noisyvr_jax.problems.task import Task

_INNOVATION = 0.75  # Below 1, an epoch forgets an old table sooner, and larger steps are stable.
_SOFTMAX_COPIES = 4  # A step's time goes into fetching K coefficients a column, which they share.


class TaylorSAGA(SSAGA):
    """Its transformation is S-SAGA's, on the gradient of `sample_grad(taylor=True)`.

    A quadratic loss leaves nothing over, and the mean of its h·V is a fixed shrinkage.

    Attributes:
        expansion: "diagonal" has the first-order term, with the diagonal of φ″. Two others cancel
            more, but would be dear in batches: "second" adds the term that is quadratic in the
            noise, and "softmax" has that loss's whole Hessian.
    """

    starts_primed: bool = static(False)
    expansion: str = static("diagonal")
    copies: int = static(1)

    title = "Taylor SAGA"
    reads = ("noisy", "clean", "variance")
    expands = True

    @property
    def writes(self) -> tuple[str, ...]:
        return "grad", "mean", "pull"

    @classmethod
    def create(cls, task: Task, **arguments: Any) -> Method:
        if task.has_views and task.sides == 1 and not arguments:
            return SSAGA(separates_views=True)  # A slope for each view leaves no noise to expand.
        check_taylor(task)
        check_table(task, cls.title, arguments.get("num_samples"))
        if task.noise is None:  # The alias's table starts at zero, as its transformation's does.
            return SSAGA(starts_primed=not arguments)
        return cls()

    def refined(self, task: Task) -> Method:
        if task.loss_spec == "softmax":
            return TaylorSAGA(expansion="softmax", copies=_SOFTMAX_COPIES)
        return self if task.loss.third is None else TaylorSAGA(expansion="second")

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        if self.expansion == "softmax":
            d0, rest, pull = _softmax_terms(task, step, sums, self.copies)
        else:
            d0, rest, pull = _diagonal_terms(task, step, sums)
        grad = rest._replace(clean=scale_rows(step.shares, d0 - slopes))
        move = Move(grad, pull, 1, Factors(clean=table_share(task, step, d0 - slopes)), d0)
        return _with_second_order(task, step, sums, move) if self.expansion == "second" else move

    def shrinkage(self, task: Task) -> Array | None:
        return means.mean_variance(task) if task.loss.quadratic else None

    def has_noise_floor(self, task: Task) -> bool:
        return not task.loss.quadratic


def _diagonal_terms(task: Task, step: Step, sums: Sums) -> tuple[Array, Factors, Factors | None]:
    """d₀, what the expansion leaves of the gradient, and h·V."""
    unit = task.variance_unit()
    d0, h, rest = taylor_terms(task.loss, step.labels, sums.noisy, sums.clean, unit * sums.variance)
    if task.loss.quadratic:
        return d0, Factors(), None
    pull = Factors(variance=scale_rows(step.shares, unit * h))
    return d0, Factors(noisy=scale_rows(step.shares, rest)), pull


def _softmax_terms(
    task: Task, step: Step, sums: Sums, copies: int
) -> tuple[Array, Factors, Factors | None]:
    """The same with the Hessian k·(diag p − p·pᵀ), over several `copies` of the noise."""
    labels, unit = step.labels, task.variance_unit()
    k = probit_scale(unit * sums.variance.mean(axis=1, keepdims=True))
    chances, shares = softmax(k * sums.clean), scale_rows(labels.weights, step.shares)
    d0 = scale_rows(labels.weights, task.loss.slope(k * sums.clean, labels.targets))
    p, noise = chances[:, None], sums.noisy - sums.clean[:, None]
    linear = k[:, None] * p * (noise - jnp.sum(p * noise, axis=2, keepdims=True))
    rest = scale_rows(shares / copies, softmax(sums.noisy) - p - linear)
    spread = scale_rows(shares, unit * k)
    return d0, Factors(rest, coupling=spread**0.5 * chances), Factors(variance=spread * chances)


def _with_second_order(task: Task, step: Step, sums: Sums, move: Move) -> Move:
    assert task.loss.third and move.grad and move.pull
    unit = task.variance_unit()
    variance = unit * sums.variance
    q = scale_rows(step.labels.weights, step.shares * task.loss.third(sums.clean, variance))
    excess = (sums.noisy - sums.clean) ** 2 - variance
    grad = Factors(move.grad.noisy - q * excess, _INNOVATION * move.grad.clean)
    return move._replace(grad=grad, pull=move.pull._replace(skew=unit * q))
