"""How one column takes a step, so that the columns a batch does not touch cost nothing.

A column is a few named numbers. Each rule reads θ_j from them, and settles a step's sums (see
`methods`) into them. The weighted sum of θ_j's past values is kept through "lag".
`docs/derivations.md` derives the rules.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from noisyvr_jax.optimizers.averaging import compensated_add
from noisyvr_jax.problems.penalties import soft_threshold
from noisyvr_jax.training.kernels import Fields

FIXED = ("stiffness", "rarity", "shrink", "spare")
"""The fields that no step changes. A table holds them last, so that a step can write the rest."""


class Ledger(NamedTuple):
    """Numbers that all columns share, as compensated sums: float32 would round 1 − ηλ to 1.

    "weight" sums the averaging weights since the last fold. The others serve `Lazy`.
    """

    values: Fields
    residuals: Fields

    @classmethod
    def fresh(cls, shape: tuple[int, ...], dtype: Any) -> "Ledger":
        shapes = {"weight": (), "alpha": (), "A": (), "beta": shape, "B": shape}
        zeros = {name: jnp.zeros(shape, dtype) for name, shape in shapes.items()}
        return cls(zeros | {"alpha": jnp.ones((), dtype)}, zeros)

    def plus(self, increments: Fields) -> "Ledger":
        values, residuals = ({name: part[name] for name in increments} for part in self)
        values, residuals = compensated_add(values, residuals, increments)
        return Ledger(self.values | values, self.residuals | residuals)


class Pace(NamedTuple):
    """A step's learning rate, κ, averaging weight, and the decay that `Touched` adds."""

    rate: Array
    kappa: Any
    weight: Array
    decay: Any


def _moved(column: Fields, coef: Array, shared: Fields) -> Fields:
    """The column with a new θ_j. The lag keeps weight·θ_j + lag, the sum of past values."""
    if "lag" not in column:
        return column | {"coef": coef}
    return column | {
        "coef": coef,
        "lag": column["lag"] - shared["weight"] * (coef - column["coef"]),
    }


class Lazy(NamedTuple):
    """θ ← (1 − ηλ)θ − η(grad + κ·mean) on every column, exactly, with θ = α·coef + β·mean."""

    l2: Array

    @property
    def linear(self) -> bool:
        """Whether `settle` adds a linear function of the sums, so that entries can add in turn."""
        return True

    def coef(self, column: Fields, shared: Fields) -> Array:
        scaled = shared["alpha"] * column["coef"]
        return scaled + shared["beta"] * column["mean"] if "mean" in column else scaled

    def past(self, column: Fields, shared: Fields) -> Array:
        total = shared["A"] * column["coef"] + column["lag"]
        return total + shared["B"] * column["mean"] if "mean" in column else total

    def advance(self, ledger: Ledger, pace: Pace) -> Ledger:
        alpha, beta, decay = ledger.values["alpha"], ledger.values["beta"], pace.rate * self.l2
        increments = {"weight": pace.weight, "A": pace.weight * alpha, "alpha": -decay * alpha}
        if pace.kappa is not None:
            increments |= {"B": pace.weight * beta, "beta": -decay * beta - pace.rate * pace.kappa}
        return ledger.plus(increments)

    def settle(self, column: Fields, sums: Fields, shared: Fields, pace: Pace) -> Fields:
        inverse = -1 / shared["alpha"]
        changes = {"coef": pace.rate * inverse * sums["grad"]}
        if "mean" in sums:
            changes["coef"] += shared["beta"] * inverse * sums["mean"]
            changes["mean"] = sums["mean"]
        if "lag" in column:
            changes["lag"] = -shared["A"] * changes["coef"] - shared["B"] * sums.get("mean", 0)
        return column | {name: column[name] + change for name, change in changes.items()}


class _Eager:
    """What the rules that store θ_j itself have in common."""

    def __init__(self, l2: Any, l1: Any) -> None:
        self.l2, self.l1 = l2, l1

    def coef(self, column: Fields, shared: Fields) -> Array:
        return column["coef"]

    def past(self, column: Fields, shared: Fields) -> Array:
        return shared["weight"] * column["coef"] + column["lag"]

    def advance(self, ledger: Ledger, pace: Pace) -> Ledger:
        return ledger.plus({"weight": pace.weight})


class Touched(_Eager):
    """Applies a step's dense part only where a sample has an entry, "rarity" times as strongly.

    That is unbiased, and lets each column have its own step (rate/"stiffness") and its own
    shrinkage, and take its L1 threshold at once. Without those fields, and with every column
    touched, it is the plain proximal step.
    """

    linear = False

    def settle(self, column: Fields, sums: Fields, shared: Fields, pace: Pace) -> Fields:
        theta = column["coef"]
        visits = sums["count"] * column["rarity"] if "rarity" in column else 1
        shrink = self.l2 + column["shrink"] if "shrink" in column else self.l2
        dense = shrink * theta
        if "mean" in column:
            dense += pace.kappa * column["mean"]
        direction = sums["grad"] + visits * dense
        if "pull" in sums:
            direction += sums["pull"] * theta

        # Shrinkage beyond one step's worth is implicit, so that a rare column cannot overshoot.
        implicit = jnp.maximum(visits - 1, 0) + pace.decay
        step = pace.rate / (column.get("stiffness", 1) + pace.rate * implicit * shrink)
        theta = theta - step * direction
        if self.l1 is not None:
            theta = soft_threshold(theta, step * visits * self.l1)
        column = _moved(column, theta, shared)
        return column | {"mean": column["mean"] + sums["mean"]} if "mean" in sums else column


class MisoMean(_Eager):
    """θ = prox(mean z)."""

    @property
    def linear(self) -> bool:
        return self.l1 is None

    def settle(self, column: Fields, sums: Fields, shared: Fields, pace: Pace) -> Fields:
        mean = column["mean"] + sums["mean"]
        theta = mean if self.l1 is None else soft_threshold(mean, self.l1 / self.l2)
        return _moved(column, theta, shared) | {"mean": mean}


Rule = Lazy | Touched | MisoMean

INTERCEPT_RULE = Touched(0.0, None)
