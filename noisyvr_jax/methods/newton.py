"""Newton's method."""

from typing import Any

import optax

from noisyvr_jax.methods.base import Method
from noisyvr_jax.optimizers.newton import newton
from noisyvr_jax.problems.objective import why_inexact
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task


class Newton(Method):
    title = "Newton"
    separates_views = True
    stochastic = False

    @classmethod
    def create(cls, task: Task, **arguments: Any) -> Method:
        if (reason := why_inexact(task.separated())) is not None:
            raise ValueError(f"Newton's method needs an exact objective, but {reason}.")
        return cls()

    def check(self, task: Task, learning_rate: Any, init: Params | None) -> None:
        if learning_rate is not None:
            raise ValueError("Newton's method finds its own steps, so it takes no `learning_rate`.")

    def transformation(self, task: Task, rate: optax.Schedule) -> optax.GradientTransformation:
        return newton()

    def has_noise_floor(self, task: Task) -> bool:
        return False
