"""The methods that `fit` knows by name: their checks, and the states that its results store."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax

from noisyvr_jax._checks import check_name, is_known_number, is_traced
from noisyvr_jax._pytrees import find_nodes, pytree, static
from noisyvr_jax.epochs.chains import Chain, check_table
from noisyvr_jax.exact.kinds import why_inexact
from noisyvr_jax.optimizers.alias import Alias
from noisyvr_jax.optimizers.proximal import check_same
from noisyvr_jax.optimizers.schedules import first_rate
from noisyvr_jax.optimizers.smiso import SMISOState, check_regulariser, check_table_fits
from noisyvr_jax.optimizers.ssag import SSAGState
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems import means
from noisyvr_jax.problems.boxes import Box, box
from noisyvr_jax.problems.gradients import check_taylor
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1
from noisyvr_jax.problems.rows import TILE
from noisyvr_jax.problems.task import Task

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


@pytree
@dataclasses.dataclass(frozen=True)
class Method:
    """A stochastic algorithm, with its arguments.

    Attributes:
        name: One of `TITLES`, or "chain" for a user's transformation.
        chain: That transformation.
        beta_box: SSAG's β.
        feature_mean: SSAG's x̃, where the user gave it. Otherwise it is worked out from the rows.
        running: Whether x̃ is the running mean of the features instead.
        separates_views: Whether it treats each of a row's views as a row.
    """

    name: str = static()
    chain: Any = None
    beta_box: Box = dataclasses.field(default_factory=lambda: box(None))
    feature_mean: Params | None = None
    running: bool = static(False)
    separates_views: bool = static(False)

    @property
    def has_slopes(self) -> bool:
        """Whether it keeps S-SAGA's table."""
        return self.name in ("ssaga", "taylor_saga")

    @property
    def table(self) -> str | None:
        """The field of its state that has an entry for each row, if any."""
        return "a" if self.has_slopes else "z" if self.name == "smiso" else None

    def expands(self, task: Task) -> bool:
        """Whether it takes Taylor steps."""
        return self.name == "taylor_saga" and task.noise is not None

    def steps_by_column(self, task: Task) -> bool:
        """Whether each column can step alone. If not, the method runs as a user's chain would.

        A running mean needs the true one to take its place, once it has stopped.
        """
        is_named = self.chain is None and (task.mean_is_known or not self.running)
        return is_named and task.separable_penalty

    def has_noise_floor(self, task: Task) -> bool:
        """Whether the gradients stay noisy at the optimum, so that steps must decay."""
        cancels = self.expands(task) and task.loss.quadratic
        return self.table is None or (task.noise is not None and not cancels)

    def stays_noisy(self, task: Task) -> Any:
        """`has_noise_floor`, but false where that is only due to a noise whose level is zero."""
        return self.has_noise_floor(task) and (self.table is None or task.noise_acts())

    def running_steps(self, task: Task) -> int:
        """For how many steps the running mean takes in the features. It then stays."""
        return self.running * (_RUNNING_MEAN_STEPS if task.dtype == np.float32 else 2**31 - 1)

    def check(self, task: Task, learning_rate: Any, init: Params | None) -> None:
        """Refuses a rate or a start that cannot work."""
        if self.chain is not None:
            self.chain.check(task)
        elif self.name == "smiso":
            if init is not None and not is_traced(init) and np.any(init.coef):
                raise ValueError(
                    "S-MISO's parameters are the mean of its table, so `init` must be zero."
                )
        elif learning_rate is not None and is_known_number(task.l2):
            first, l2 = first_rate(learning_rate), float(np.max(task.l2))
            if is_known_number(first) and float(first) * l2 >= 1 - 1e-6:
                raise ValueError(
                    f"The step is too large: learning_rate · l2 = {float(first) * l2:g}, "
                    "and at 1 or more the regulariser alone overshoots zero."
                )

    def first_state(self, task: Task, params: Params, primed: bool) -> Any:
        """If `primed`, S-SAGA's table is filled by the paper's first pass."""
        xp, outputs, count = task.xp, task.output_shape, task.xp.zeros((), np.int32)
        if self.has_slopes and primed:
            return SSAGAState(*means.first_pass(task, params))
        if self.has_slopes:
            return SSAGAState(
                xp.zeros((task.rows.shape[0], *outputs), task.dtype), task.zero_params()
            )
        if self.name == "ssag":
            mean = task.zero_params() if self.running else None
            return SSAGState(xp.zeros(outputs, task.dtype), xp.zeros((), task.dtype), count, mean)
        if self.name == "smiso":
            shape = (_entries(task) + TILE,) if task.sparse_steps else task.rows.shape
            return SMISOState(xp.zeros((*shape, *outputs), task.dtype), task.zero_params(), count)
        return None


def is_auto(optimizer: Any) -> bool:
    return isinstance(optimizer, str) and optimizer == AUTO


def is_newton(optimizer: Any) -> bool:
    return _name_of(optimizer) == NEWTON


def names() -> tuple[str, ...]:
    """All that `fit` takes as its `optimizer`."""
    return AUTO, *TITLES, NEWTON


def seeks_optimum(optimizer: Any, epochs: int | None) -> bool:
    """Whether the call is to go on until it has converged. A user's own chain never is."""
    return epochs is None and (is_auto(optimizer) or is_newton(optimizer))


def needs_zero_start(task: Task, optimizer: Any) -> bool:
    """Whether the parameters are the mean of S-MISO's table, which starts at zero."""
    if isinstance(optimizer, optax.GradientTransformation) and not isinstance(optimizer, Alias):
        return bool(find_nodes(jax.eval_shape(optimizer.init, task.params_outline()), SMISOState))
    return _name_of(optimizer) == "smiso"


def check_newton(task: Task, learning_rate: Any) -> None:
    if (reason := why_inexact(task.separated())) is not None:
        raise ValueError(f"Newton's method needs an exact objective, but {reason}.")
    if learning_rate is not None:
        raise ValueError("Newton's method finds its own steps, so it takes no `learning_rate`.")


def choose_method(task: Task, optimizer: Any, learning_rate: Any) -> tuple[Method, Any]:
    """The stochastic method for `fit`'s `optimizer`, and its learning rate."""
    if isinstance(optimizer, str):
        check_name("optimizer", optimizer, names())
        return _named(task, _best(task) if is_auto(optimizer) else optimizer, {}), learning_rate
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be an optax transformation or one of {', '.join(names())}; "
            f"got {optimizer!r}."
        )
    if learning_rate is not None:
        raise ValueError("`learning_rate` goes with a method's name. A transformation has its own.")
    if not isinstance(optimizer, Alias):
        return Method("chain", Chain.create(task, optimizer)), None
    return _named(task, optimizer.method, optimizer.arguments), optimizer.arguments["learning_rate"]


def _name_of(optimizer: Any) -> str | None:
    name = optimizer.method if isinstance(optimizer, Alias) else optimizer
    return name if isinstance(name, str) else None


def _best(task: Task) -> str:
    """Pairs have no table, and Taylor steps need to know the loss and the noise."""
    if task.sides == 2:
        return "ssag"
    known = task.noise is not None and not task.custom_noise and task.loss.smoothed is not None
    return "taylor_saga" if known or task.has_views else "ssaga"


def _named(task: Task, name: str, arguments: dict[str, Any]) -> Method:
    """The method for a name, or for an alias's `arguments`. It raises if it cannot run the task."""
    if name == "ssag":
        return _ssag(task, arguments)
    separates = name == "taylor_saga" and task.has_views and task.sides == 1
    if name == "taylor_saga" and not separates:
        check_taylor(task)
    if name != "sgd":
        check_table(task, TITLES[name], arguments.get("num_samples"))
    if name == "smiso":
        _check_smiso(task, arguments.get("l2"), arguments.get("penalty"))
    # A slope for each view leaves no noise to expand.
    return Method("ssaga", separates_views=True) if separates else Method(name)


def _ssag(task: Task, arguments: dict[str, Any]) -> Method:
    beta, mean = box(arguments.get("beta")), arguments.get("feature_mean")
    if mean is None:  # An alias without x̃ asks for the running mean.
        return Method("ssag", beta_box=beta, running=bool(arguments) or not task.mean_is_known)
    wanted = Params((task.width,), () if task.intercept else None)
    if not isinstance(mean, Params) or wanted != tuple(getattr(x, "shape", x) for x in mean):
        raise ValueError(f"`feature_mean` must be `Params` with the shapes {wanted}.")
    return Method("ssag", beta_box=beta, feature_mean=mean)


def _check_smiso(task: Task, l2: Any, penalty: Any) -> None:
    if task.intercept:
        raise ValueError("S-MISO regularises every parameter, so it cannot fit an intercept.")
    check_regulariser(task.l2, task.penalty)
    if l2 is not None:
        check_same("smiso", "l2", l2, task.l2)
    known = all(map(is_known_number, box(penalty).traced + task.penalty_box.traced))
    if isinstance(penalty, L1) and task.has_l1:
        check_same("smiso", "penalty", penalty, task.penalty)
    elif penalty is not None and (task.penalty is None or (known and penalty != task.penalty)):
        raise ValueError(
            f"`smiso` was given the penalty {penalty}, but the problem has {task.penalty}."
        )
    is_sparse = task.sparse_steps and task.separable_penalty
    entries = task.rows.num_entries if is_sparse else task.num_samples * task.width
    check_table_fits(entries * max((1, *task.output_shape)) * task.dtype.itemsize)


def _entries(task: Task) -> int:
    """The table is stored, so its length leaves out the spare entries of the rows' arrays."""
    if task.axis is not None:
        return task.rows.num_entries
    return round((task.origin or task).rows.mean_length * task.num_samples)
