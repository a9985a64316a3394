"""S-SAGA on the smoothed slope d₀, plus what the noise leaves over, plus h·V∘θ."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.methods.base import Factors, Method, Move, Step, Sums, check_table
from noisyvr_jax.methods.ssaga import SSAGA, table_share
from noisyvr_jax.problems import means
from noisyvr_jax.problems.gradients import check_taylor, taylor_terms
from noisyvr_jax.problems.losses import probit_scale, softmax
from noisyvr_jax.problems.task import Task

_INNOVATION = 0.75  # Below 1, an epoch forgets an old table sooner, and larger steps are stable.


class TaylorSAGA(SSAGA):
    """Its transformation is S-SAGA's, on the gradient of `sample_grad(taylor=True)`.

    A quadratic loss leaves nothing over, and the mean of its h·V is a fixed shrinkage.
    """

    title = "Taylor SAGA"
    reads = ("noisy", "clean", "variance")
    writes = ("grad", "mean", "pull")
    expands = True
    starts_primed = False

    @classmethod
    def create(cls, task: Task, **arguments: Any) -> Method:
        if task.has_views and task.sides == 1 and not arguments:
            return ViewSAGA()
        check_taylor(task)
        check_table(task, cls.title, arguments.get("num_samples"))
        if task.noise is None:
            return _SAGAFromZero() if arguments else SSAGA()
        return cls()

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        unit = task.unit_variance()
        d0, h, rest = taylor_terms(
            task.loss, step.labels, sums.noisy, sums.clean, unit * sums.variance
        )
        grad, pull = Factors(clean=scale_rows(step.shares, d0 - slopes)), None
        if not task.loss.quadratic:
            grad = grad._replace(noisy=scale_rows(step.shares, rest))
            pull = Factors(variance=scale_rows(step.shares, unit * h))
        return Move(grad, pull, 1, Factors(clean=table_share(task, step, d0 - slopes)), d0)

    def refined(self, task: Task) -> Method:
        if task.loss_spec == "softmax":
            return SoftmaxSAGA()
        return self if task.loss.third is None else SecondOrderSAGA()

    def shrinkage(self, task: Task) -> Array | None:
        return means.mean_variance(task) if task.loss.quadratic else None

    def has_noise_floor(self, task: Task) -> bool:
        return not task.loss.quadratic


class SecondOrderSAGA(TaylorSAGA):
    """Also cancels the leftover that is quadratic in the noise. In batches that would be dear."""

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        move, unit = super().move(task, step, sums, slopes, stats), task.unit_variance()
        assert task.loss.third and move.grad and move.pull
        variance = unit * sums.variance
        q = scale_rows(step.labels.weights, step.shares * task.loss.third(sums.clean, variance))
        excess = (sums.noisy - sums.clean) ** 2 - variance
        grad = Factors(move.grad.noisy - q * excess, _INNOVATION * move.grad.clean)
        return move._replace(grad=grad, pull=move.pull._replace(skew=unit * q))


class SoftmaxSAGA(TaylorSAGA):
    """Expands softmax with its whole Hessian, k·(diag p − p·pᵀ), and draws the noise four times.

    A step's time goes into fetching each column's K coefficients, which the copies share.
    """

    copies = 4

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        (targets, weights, _), unit = step.labels, task.unit_variance()
        k = probit_scale(unit * sums.variance.mean(axis=1, keepdims=True))
        chances, shares = softmax(k * sums.clean), scale_rows(weights, step.shares)
        d0 = scale_rows(weights, task.loss.slope(k * sums.clean, targets))

        p, noise = chances[:, None], sums.noisy - sums.clean[:, None]
        linear = k[:, None] * p * (noise - jnp.sum(p * noise, axis=2, keepdims=True))
        rest = scale_rows(shares / self.copies, softmax(sums.noisy) - p - linear)
        spread = scale_rows(shares, unit * k)
        grad = Factors(rest, scale_rows(step.shares, d0 - slopes), coupling=spread**0.5 * chances)
        mean = Factors(clean=table_share(task, step, d0 - slopes))
        return Move(grad, Factors(variance=spread * chances), 1, mean, d0)


class _SAGAFromZero(SSAGA):
    """What the alias is without noise."""

    starts_primed = False


class ViewSAGA(SSAGA):
    """A slope for each of a row's views leaves no noise to expand."""

    separates_views = True
