"""Stochastic gradient descent."""

from typing import Any

import optax

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.methods.base import Factors, Method, Move, Step, Sums
from noisyvr_jax.optimizers.sgd import sgd
from noisyvr_jax.problems.gradients import slopes_at
from noisyvr_jax.problems.task import Task


class SGD(Method):
    title = "SGD"

    def transformation(self, task: Task, rate: optax.Schedule) -> optax.GradientTransformation:
        return sgd(rate)

    def move(self, task: Task, step: Step, sums: Sums, slopes: Any, stats: Any) -> Move:
        d = slopes_at(task.loss, step.labels, sums.noisy)
        return Move(Factors(noisy=scale_rows(step.shares, d)))
