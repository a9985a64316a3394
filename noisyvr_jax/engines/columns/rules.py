"""How one column takes a step, so that the columns a batch does not touch cost nothing.

A column is a few named numbers. Each rule reads θ_j from them, and says how a step's sums (see
`methods.base`) change them. The weighted sum of θ_j's past values is kept through "lag".

See "Lazy steps" and "Steps on the touched columns" in `docs/derivations.md`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from noisyvr_jax.engines.columns.tables import Fields
from noisyvr_jax.engines.rounding import stepped
from noisyvr_jax.optimizers.averaging import compensated_add
from noisyvr_jax.problems.penalties import soft_threshold
from noisyvr_jax.problems.task import Task

_ONE: Any = 1


class Ledger(NamedTuple):
    """Numbers that all columns share, as compensated sums: float32 would round 1 − ηλ to 1.

    "weight" sums the averaging weights since the last flush. The others serve `LazyScaling`.
    """

    values: Fields
    residuals: Fields

    @classmethod
    def fresh(cls, task: Task) -> "Ledger":
        shapes = {
            "weight": (),
            "alpha": (),
            "A": (),
            "beta": task.output_shape,
            "B": task.output_shape,
        }
        zeros = {name: task.xp.zeros(shape, task.dtype) for name, shape in shapes.items()}
        return cls(zeros | {"alpha": task.xp.ones((), task.dtype)}, zeros)

    def plus(self, increments: Fields) -> "Ledger":
        values, residuals = ({name: part[name] for name in increments} for part in self)
        values, residuals = compensated_add(values, residuals, increments)
        return Ledger(self.values | values, self.residuals | residuals)


class Pace(NamedTuple):
    """A step's learning rate, κ and averaging weight, and the decay and dither of `TouchedOnly`."""

    rate: Array
    kappa: Any
    weight: Array
    decay: Any
    dither: Any


class Update(NamedTuple):
    """What a step does to a column: each field gains a linear function of a few amounts.

    Attributes:
        effects: For each amount, what one unit of it adds to each field.
        move: Maps a column and its sums to the amount "move". The other amounts are the sums.
    """

    effects: dict[str, Fields]
    move: Callable[[Fields, Fields], Array] | None = None

    def changes(self, amounts: Fields) -> Fields:
        parts: dict[str, list[Array]] = {}
        for name in filter(amounts.__contains__, self.effects):
            for field, effect in self.effects[name].items():
                parts.setdefault(field, []).append(effect * amounts[name])
        return {field: functools.reduce(jnp.add, terms) for field, terms in parts.items()}

    def apply(self, column: Fields, sums: Fields) -> Fields:
        moves = {} if self.move is None else {"move": self.move(column, sums)}
        changes = self.changes(sums | moves)
        return {name: x + changes[name] if name in changes else x for name, x in column.items()}


class LazyScaling(NamedTuple):
    """θ ← (1 − ηλ)θ − η(grad + κ·mean) on every column, exactly, with θ = α·coef + β·mean."""

    l2: Array

    @property
    def linear(self) -> bool:
        """Whether an update has no `move`, so that a column's entries can add in turn."""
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

    def update(self, shared: Fields, pace: Pace) -> Update:
        grad, mean = (-x / shared["alpha"] for x in (pace.rate, shared["beta"]))
        return Update(
            {
                "grad": {"coef": grad, "lag": -shared["A"] * grad},
                "mean": {"coef": mean, "mean": _ONE, "lag": -shared["A"] * mean - shared["B"]},
            }
        )


class _Eager:
    """What the rules that store θ_j itself have in common.

    `settings` has "l2", and "l1", "lower", "upper" where the problem has those. Any that differs
    by column is also a field of the columns, and is read from there.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings

    def _setting(self, column: Fields, name: str) -> Any:
        return column.get(name, self.settings.get(name))

    def _clipped(self, column: Fields, theta: Array) -> Array:
        if "lower" not in self.settings:
            return theta
        return jnp.clip(theta, self._setting(column, "lower"), self._setting(column, "upper"))

    def coef(self, column: Fields, shared: Fields) -> Array:
        return column["coef"]

    def past(self, column: Fields, shared: Fields) -> Array:
        return shared["weight"] * column["coef"] + column["lag"]

    def advance(self, ledger: Ledger, pace: Pace) -> Ledger:
        return ledger.plus({"weight": pace.weight})

    @staticmethod
    def _moving(shared: Fields) -> Fields:
        """The effects of a change in θ_j. They keep weight·θ_j + lag, the sum of past values."""
        return {"coef": _ONE, "lag": -shared["weight"]}


class TouchedOnly(_Eager):
    """Applies a step's dense part only where a sample has an entry, "rarity" times as strongly.

    That is unbiased, and lets each column have its own step (rate/"stiffness") and its own
    shrinkage, and take its L1 threshold at once. Without those fields, and with every column
    touched, it is the plain proximal step.
    """

    linear = False

    def update(self, shared: Fields, pace: Pace) -> Update:
        effects = {"move": self._moving(shared), "mean": {"mean": _ONE}}
        return Update(effects, functools.partial(self._move, pace))

    def _move(self, pace: Pace, column: Fields, sums: Fields) -> Array:
        theta, l2, l1 = column["coef"], self._setting(column, "l2"), self._setting(column, "l1")
        visits = sums["count"] * column["rarity"] if "rarity" in column else 1
        shrink = l2 + column["shrink"] if "shrink" in column else l2
        dense = shrink * theta
        if "mean" in column:
            dense += pace.kappa * column["mean"]
        direction = sums["grad"] + visits * dense
        if "pull" in sums:
            direction += sums["pull"] * theta

        # Shrinkage beyond one step's worth is implicit, so that a rare column cannot overshoot.
        implicit = jnp.maximum(visits, 1) + (pace.decay - 1)
        step = pace.rate / (column.get("stiffness", 1) + implicit * (pace.rate * shrink))
        threshold = None if l1 is None else step * visits * l1
        # The lag must see only what rounding leaves of the step.
        return (
            self._clipped(column, stepped(theta, -step * direction, threshold, pace.dither)) - theta
        )


class MeanOfVectors(_Eager):
    """θ = prox(mean z)."""

    @property
    def linear(self) -> bool:
        return len(self.settings) == 1 and not jnp.ndim(self.settings["l2"])

    def update(self, shared: Fields, pace: Pace) -> Update:
        if self.linear:
            return Update({"mean": self._moving(shared) | {"mean": _ONE}})
        return Update({"move": self._moving(shared), "mean": {"mean": _ONE}}, self._move)

    def _move(self, column: Fields, sums: Fields) -> Array:
        l2, l1 = self._setting(column, "l2"), self._setting(column, "l1")
        theta = (column["mean"] + sums["mean"]) / column.get("l2", 1)  # See `vector_unit`.
        theta = theta if l1 is None else soft_threshold(theta, l1 / l2)
        return self._clipped(column, theta) - column["coef"]


Rule = LazyScaling | TouchedOnly | MeanOfVectors

INTERCEPT_RULE = TouchedOnly({"l2": 0.0})
