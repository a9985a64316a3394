"""`Method`, a stochastic algorithm with its settings, and its choice from `fit`'s `optimizer`."""

import dataclasses
import enum
from typing import Any, TypeAlias

import jax
import numpy as np
import optax
from jax import Array

from noisyvr_jax._arrays import Setting
from noisyvr_jax._checks import check_name, check_scalar, is_known_number
from noisyvr_jax._pytrees import Box, box, find_nodes, pytree, static
from noisyvr_jax._tracing import is_traced
from noisyvr_jax.epochs.chains import Chain, check_table
from noisyvr_jax.optimizers.alias import Alias
from noisyvr_jax.optimizers.proximal import check_same
from noisyvr_jax.optimizers.schedules import first_rate
from noisyvr_jax.optimizers.smiso import SMISOState, check_regulariser, check_table_fits
from noisyvr_jax.problems.gradients import check_taylor, why_no_taylor
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.problem import Problem

Optimizer: TypeAlias = str | optax.GradientTransformation | optax.MultiSteps

AUTO, NEWTON = "auto", "newton"

TITLES = {
    "sgd": "SGD",
    "ssag": "SSAG",
    "ssaga": "S-SAGA",
    "smiso": "S-MISO",
    "taylor_saga": "Taylor SAGA",
}
"""The stochastic methods, and what messages call them. Newton's is a solver of its own."""

_RUNNING_MEAN_STEPS = 2**20  # In float32, a running sum starts to lose digits here.


class Rule(enum.Enum):
    """How a step moves the coefficients."""

    WHOLE = "Every column moves, as in the paper."
    TOUCHED = "The batch's columns move, each with the dense terms of the steps that missed it."
    METRIC = "Every column moves, by the inverse of a bound on the Hessian."
    CHAIN = "A transformation whose whole state the result stores."
    LAZY = "The same, on the batch's columns."
    EXACT = "The same, on the exact objective in place of a batch's."


@pytree
@dataclasses.dataclass(frozen=True)
class Method:
    """A stochastic algorithm and its settings. `with_defaults` fills in those from `rule` on.

    Attributes:
        name: One of `TITLES`, or "chain" for a user's transformation.
        chain: That transformation.
        rate_box: The learning rate, or None.
        beta_box: SSAG's β.
        feature_mean: SSAG's x̃, where the user gave it. Otherwise it is worked out from the rows.
        running: Whether x̃ is the running mean of the features instead.
        separates_views: Whether it treats each of a row's views as a row.
        steps: Steps an epoch.
        batch_size: Samples a step, on each shard.
        sampling: "uniform", "shuffle", or "importance", which shuffles with repeats.
        average: "fit" if `fit` keeps the average, "chain" if the chain does, or None.
        default_steps: Whether the steps come from the data, and not from a learning rate.
        views: How many epochs make one pass, where each of a row's views counts as a row.
        refines: Whether a step's gradient is `refined_gradient`.
        in_kernel: Whether the kernel runs the epochs, and not the scan.
        capacity: The most entries that a batch has, if that is known.
    """

    name: str = static()
    chain: Chain | None = None
    rate_box: Box = dataclasses.field(default_factory=lambda: box(None))
    beta_box: Box = dataclasses.field(default_factory=lambda: box(None))
    feature_mean: Params | None = None
    running: bool = static(False)
    separates_views: bool = static(False)
    rule: Rule = static(Rule.WHOLE)
    steps: int = static(1)
    batch_size: int = static(1)
    sampling: str = static("shuffle")
    average: str | None = static(None)
    default_steps: bool = static(False)
    views: int = static(1)
    refines: bool = static(False)
    in_kernel: bool = static(False)
    capacity: int | None = static(None)

    @property
    def learning_rate(self) -> optax.ScalarOrSchedule | None:
        return self.rate_box.open()

    @property
    def stores_chain(self) -> bool:
        """Whether the state is a chain's, which each device has whole, and not the method's."""
        return self.rule in (Rule.CHAIN, Rule.LAZY, Rule.EXACT)

    @property
    def scales_columns(self) -> bool:
        """Whether the steps are default ones that differ by column."""
        return self.default_steps and not self.stores_chain and self.name != "smiso"

    @property
    def has_slopes(self) -> bool:
        """Whether it keeps S-SAGA's table."""
        return self.name in ("ssaga", "taylor_saga")

    @property
    def table(self) -> str | None:
        """The field of its state that has an entry for each row, if any."""
        return "a" if self.has_slopes else "z" if self.name == "smiso" else None

    def shuffled_at(self, epoch_start: Array) -> Array | None:
        """The step at which this epoch's pool was shuffled; None if draws are with replacement."""
        if self.sampling == "uniform":
            return None
        return epoch_start - (epoch_start // self.steps % self.views) * self.steps

    def takes_taylor_steps(self, problem: Problem) -> bool:
        """Whether it takes Taylor steps."""
        return self.name == "taylor_saga" and problem.noise is not None

    def steps_by_column(self, problem: Problem) -> bool:
        """Whether each column can step alone. If not, the method runs as a user's chain would.

        A running mean needs the true one to take its place, once it has stopped.
        """
        is_named = self.chain is None and (problem.mean_is_known or not self.running)
        return is_named and problem.separable_penalty

    def has_noise_floor(self, problem: Problem) -> bool:
        """Whether the gradients stay noisy at the optimum, so that steps must decay."""
        cancels = self.takes_taylor_steps(problem) and problem.loss_fn.quadratic
        return self.table is None or (problem.noise is not None and not cancels)

    def stays_noisy(self, problem: Problem) -> Array | bool:
        """`has_noise_floor`, but false where that is only due to a noise whose level is zero."""
        return self.has_noise_floor(problem) and (self.table is None or problem.noise_acts())

    def running_steps(self, problem: Problem) -> int:
        """For how many steps the running mean takes in the features. It then stays."""
        return self.running * (_RUNNING_MEAN_STEPS if problem.dtype == np.float32 else 2**31 - 1)

    def check(self, problem: Problem, init: Params | None) -> None:
        """Refuses a rate or a start that cannot work."""
        if self.chain is not None:
            self.chain.check(problem)
        elif self.name == "smiso":
            if init is not None and not is_traced(init) and np.any(init.coef):
                raise ValueError(
                    "S-MISO's parameters are the mean of its table, so `init` must be zero."
                )
        elif self.learning_rate is not None and is_known_number(problem.l2):
            first, l2 = first_rate(self.learning_rate), float(np.max(problem.l2))
            if is_known_number(first) and float(first) * l2 >= 1 - 1e-6:
                raise ValueError(
                    f"The step is too large: learning_rate · l2 = {float(first) * l2:g}, "
                    "and at 1 or more the regulariser alone overshoots zero."
                )


def is_auto(optimizer: Optimizer) -> bool:
    return isinstance(optimizer, str) and optimizer == AUTO


def is_newton(optimizer: Optimizer) -> bool:
    return _name_of(optimizer) == NEWTON


def names() -> tuple[str, ...]:
    """All that `fit` takes as its `optimizer`."""
    return AUTO, *TITLES, NEWTON


def seeks_optimum(optimizer: Optimizer, epochs: int | None) -> bool:
    """Whether the call is to go on until it has converged. A user's own chain never is."""
    return epochs is None and (is_auto(optimizer) or is_newton(optimizer))


def needs_zero_start(problem: Problem, optimizer: Optimizer) -> bool:
    """Whether the parameters are the mean of S-MISO's table, which starts at zero."""
    if isinstance(optimizer, optax.GradientTransformation) and not isinstance(optimizer, Alias):
        state = jax.eval_shape(optimizer.init, problem.params_outline())
        return bool(find_nodes(state, SMISOState))
    return _name_of(optimizer) == "smiso"


def choose_method(
    problem: Problem, optimizer: Optimizer, learning_rate: optax.ScalarOrSchedule | None = None
) -> Method:
    """The stochastic method for `fit`'s `optimizer`, as yet without its other settings."""
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if isinstance(optimizer, str):
        check_name("optimizer", optimizer, names())
        method = _named(problem, _auto_name(problem) if optimizer == AUTO else optimizer, {})
    elif not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be an optax transformation or one of {', '.join(names())}; "
            f"got {optimizer!r}."
        )
    elif learning_rate is not None:
        raise ValueError("`learning_rate` goes with a method's name. A transformation has its own.")
    elif isinstance(optimizer, Alias):
        method = _named(problem, optimizer.method, optimizer.arguments)
        learning_rate = optimizer.arguments["learning_rate"]
    else:
        return Method("chain", Chain.create(problem, optimizer))
    if learning_rate is not None and not callable(learning_rate):
        learning_rate = check_scalar("learning_rate", learning_rate, positive=True)
    return dataclasses.replace(method, rate_box=box(learning_rate))


def _name_of(optimizer: Optimizer) -> str | None:
    name = optimizer.method if isinstance(optimizer, Alias) else optimizer
    return name if isinstance(name, str) else None


def _auto_name(problem: Problem) -> str:
    """Pairs have no table, and Taylor steps need to know the loss and the noise."""
    if problem.rows_per_sample == 2:
        return "ssag"
    known = problem.noise is not None and why_no_taylor(problem) is None
    return "taylor_saga" if known or problem.has_views else "ssaga"


def _named(problem: Problem, name: str, arguments: dict[str, Any]) -> Method:
    """The method for a name and an alias's `arguments`. Raises if it cannot run the problem."""
    if name == "ssag":
        return _ssag(problem, arguments)
    separates = name == "taylor_saga" and problem.has_views and problem.rows_per_sample == 1
    if name == "taylor_saga" and not separates:
        check_taylor(problem)
    if name != "sgd":
        check_table(problem, TITLES[name], arguments.get("num_samples"))
    if name == "smiso":
        _check_smiso(problem, arguments.get("l2"), arguments.get("penalty"))
    # A slope for each view leaves no noise to expand.
    return Method("ssaga", separates_views=True) if separates else Method(name)


def _ssag(problem: Problem, arguments: dict[str, Any]) -> Method:
    beta, mean = box(arguments.get("beta")), arguments.get("feature_mean")
    if mean is None:  # An alias without x̃ asks for the running mean.
        return Method("ssag", beta_box=beta, running=bool(arguments) or not problem.mean_is_known)
    wanted = Params((problem.width,), () if problem.intercept else None)
    if not isinstance(mean, Params) or wanted != tuple(getattr(x, "shape", x) for x in mean):
        raise ValueError(f"`feature_mean` must be `Params` with the shapes {wanted}.")
    return Method("ssag", beta_box=beta, feature_mean=mean)


def _check_smiso(problem: Problem, l2: Setting | None, penalty: object) -> None:
    if problem.intercept:
        raise ValueError("S-MISO regularises every parameter, so it cannot fit an intercept.")
    check_regulariser(problem.l2, problem.penalty)
    if l2 is not None:
        check_same("smiso", "l2", l2, problem.l2)
    own = problem.penalty
    known = all(map(is_known_number, (*box(penalty).traced, *problem.penalty_box.traced)))
    if isinstance(penalty, L1) and problem.has_l1:
        check_same("smiso", "penalty", penalty, own)
    elif penalty is not None and (own is None or (known and penalty != own)):
        raise ValueError(f"`smiso` was given the penalty {penalty}, but the problem has {own}.")
    is_sparse = problem.sparse_steps and problem.separable_penalty
    entries = problem.rows.num_entries if is_sparse else problem.num_samples * problem.width
    check_table_fits(entries * max((1, *problem.output_shape)) * problem.dtype.itemsize)
