"""Turns `fit`'s arguments into a checked plan."""

import dataclasses
import numbers
import warnings
from typing import Any

import jax
import optax

from noisyvr_jax.optimizers.alias import Alias
from noisyvr_jax.optimizers.averaging import AverageState, find_states
from noisyvr_jax.optimizers.proximal import ProximalState
from noisyvr_jax.optimizers.schedules import InverseTime, rate_at
from noisyvr_jax.optimizers.smiso import SMISOState, check_table_fits
from noisyvr_jax.optimizers.ssaga import SSAGAState
from noisyvr_jax.problems.boxes import Box, box
from noisyvr_jax.problems.checks import check_count, check_name, check_scalar, is_known_number
from noisyvr_jax.problems.gradients import check_taylor
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1, Projection
from noisyvr_jax.problems.task import Task
from noisyvr_jax.training import batches

NAMES = ("auto", "sgd", "ssag", "ssaga", "smiso", "taylor_saga")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """How to train.

    Attributes:
        method: A key of `METHODS`, or None for `chain`.
        chain: The user's own transformation.
        direct: Whether the method runs on the columns directly, and not as a transformation.
        batch_size: Samples a step, on each shard.
        steps: Steps an epoch.
        sampling: "uniform", "shuffle", or "importance", which shuffles with repeats.
        average: "fit" if `fit` keeps the average, "chain" if the chain does, or None.
        rate_box: The learning rate, or None for the default steps.
        beta_box: SSAG's β.
        feature_mean: SSAG's x̃, where the user gave it.
    """

    method: str | None = dataclasses.field(metadata={"static": True})
    chain: Any = dataclasses.field(metadata={"static": True})
    direct: bool = dataclasses.field(metadata={"static": True})
    batch_size: int = dataclasses.field(metadata={"static": True})
    steps: int = dataclasses.field(metadata={"static": True})
    sampling: str = dataclasses.field(metadata={"static": True})
    average: str | None = dataclasses.field(metadata={"static": True})
    rate_box: Box
    beta_box: Box
    feature_mean: Params | None

    @property
    def learning_rate(self) -> Any:
        return self.rate_box.open()

    @property
    def default_steps(self) -> bool:
        return self.method is not None and self.learning_rate is None


def has_noise_floor(task: Task, method: str | None) -> bool:
    """Whether the gradients stay noisy at the optimum, so that steps must decay."""
    if method == "taylor_saga" and task.loss.name == "squared":
        return False
    return task.noise is not None or method not in ("ssaga", "smiso", "taylor_saga")


def make_plan(
    task: Task,
    optimizer: Any,
    *,
    batch_size: int | None,
    learning_rate: Any,
    average: bool | None,
    sampling: str | None,
    shards: int,
) -> Plan:
    if average not in (None, True, False):
        raise TypeError(f"`average` must be True, False or None, got {average!r}.")
    if sampling is not None:
        check_name("sampling", sampling, ("uniform", "shuffle"))
    method, arguments = _choose_method(task, optimizer, learning_rate)
    rate = _checked_rate(arguments.get("learning_rate", learning_rate))
    averages_itself = _check_chain(task, optimizer) if method is None else False
    if method is not None:
        _check_method(task, method, rate, arguments)

    # A running mean can only be kept directly where the true mean can later take its place.
    simple_penalty = task.penalty is None or isinstance(task.penalty, L1)
    direct = (
        method is not None and simple_penalty and (method != "running_ssag" or task.mean_is_known)
    )
    if method == "smiso":
        entries = (
            task.rows.num_entries if direct and task.sparse_steps else task.num_samples * task.width
        )
        check_table_fits(entries * max((1, *task.output_shape)) * task.dtype.itemsize)

    if batch_size is None:
        size = batches.default_size(task, direct, shards)
    elif (size := check_count("batch_size", batch_size)) % shards:
        raise ValueError(
            f"`batch_size` is {size}, which the mesh's {shards} devices do not divide."
        )
    if not direct and batches.mostly_idle(task, size):
        warnings.warn(
            f"Each step of this optimizer or penalty visits all {task.width:,} columns, far more "
            "than a batch has entries, which is slow. Use a larger `batch_size`, or a method's "
            "name or alias (with L1 or no penalty), whose steps cost only the row's entries.",
            stacklevel=3,
        )

    default_steps = method is not None and rate is None
    if average is None:
        decays = has_noise_floor(task, method) and (default_steps or isinstance(rate, InverseTime))
        average = averages_itself or decays
    resample = default_steps and direct and method != "smiso"
    return Plan(
        method=method,
        chain=optimizer if method is None else None,
        direct=direct,
        batch_size=size // shards,
        steps=-(-task.num_samples // size),
        sampling=sampling or ("importance" if resample else "shuffle"),
        average=("chain" if averages_itself else "fit") if average else None,
        rate_box=box(rate),
        beta_box=box(arguments.get("beta")),
        feature_mean=arguments.get("feature_mean"),
    )


def _choose_method(
    task: Task, optimizer: Any, learning_rate: Any
) -> tuple[str | None, dict[str, Any]]:
    """The method, None for a chain, and an alias's arguments."""
    if isinstance(optimizer, str):
        check_name("optimizer", optimizer, NAMES)
        method = optimizer
        if method == "auto" and task.sides == 2:
            method = "ssag"
        elif method == "auto":
            method = "ssaga" if task.custom_noise or task.loss.smoothed is None else "taylor_saga"
        if method == "taylor_saga":
            check_taylor(task)
            method = "ssaga" if task.noise is None else method
        return "running_ssag" if method == "ssag" and not task.mean_is_known else method, {}
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be an optax transformation or one of {', '.join(NAMES)}; "
            f"got {optimizer!r}."
        )
    if learning_rate is not None:
        raise ValueError("`learning_rate` goes with a method's name. A transformation has its own.")
    if not isinstance(optimizer, Alias):
        return None, {}
    running = optimizer.method == "ssag" and optimizer.arguments["feature_mean"] is None
    return "running_ssag" if running else optimizer.method, optimizer.arguments


def _checked_rate(rate: Any) -> Any:
    return (
        rate
        if rate is None or callable(rate)
        else check_scalar("learning_rate", rate, positive=True)
    )


def _refuse_pairs(task: Task, name: str) -> None:
    if task.sides == 2:
        raise ValueError(
            f"{name} keeps a table with an entry for each sample, and the AUC loss has n⁺·n⁻ "
            "pairs. Use SSAG or SGD."
        )


def _check_table_length(task: Task, length: Any) -> None:
    if length != task.num_samples:
        raise ValueError(f"`num_samples` is {length}, but the problem has {task.num_samples} rows.")


def _check_method(task: Task, method: str, rate: Any, arguments: dict[str, Any]) -> None:
    _check_table_length(task, arguments.get("num_samples", task.num_samples))
    if method in ("ssaga", "smiso"):
        _refuse_pairs(task, {"ssaga": "S-SAGA", "smiso": "S-MISO"}[method])
    if (mean := arguments.get("feature_mean")) is not None:
        wanted = Params((task.width,), () if task.intercept else None)
        if (
            not isinstance(mean, Params)
            or Params(*(x if x is None else x.shape for x in mean)) != wanted
        ):
            raise ValueError(f"`feature_mean` must be `Params` with the shapes {wanted}.")
    if method == "smiso":
        _check_smiso(task, arguments)
    elif rate is not None and is_known_number(task.l2):
        with jax.ensure_compile_time_eval():
            first = rate_at(rate, jax.numpy.int32(0), task.dtype)
        if is_known_number(first) and float(first) * float(task.l2) >= 1 - 1e-6:
            raise ValueError(
                f"The step is too large: learning_rate · l2 = {float(first) * float(task.l2):g}, "
                "and at 1 or more the regulariser alone overshoots zero."
            )


def _check_smiso(task: Task, arguments: dict[str, Any]) -> None:
    if task.intercept:
        raise ValueError("S-MISO regularises every parameter, so it cannot fit an intercept.")
    if is_known_number(task.l2) and float(task.l2) == 0:
        raise ValueError("S-MISO divides by `l2`, which must be positive.")
    l2, penalty = arguments.get("l2"), arguments.get("penalty")
    if (
        isinstance(l2, numbers.Real)
        and is_known_number(task.l2)
        and abs(float(l2) / float(task.l2) - 1) > 1e-6
    ):
        raise ValueError(f"`smiso` was given l2={l2}, but the problem has l2={task.l2}.")
    known = all(map(is_known_number, box(penalty).traced + task.penalty_box.traced))
    if penalty is not None and (task.penalty is None or (known and penalty != task.penalty)):
        raise ValueError(
            f"`smiso` was given the penalty {penalty}, but the problem has {task.penalty}."
        )


def _check_chain(task: Task, chain: optax.GradientTransformation) -> bool:
    """Checks a chain against the problem, and says whether it averages its own iterates."""
    state = jax.eval_shape(lambda: chain.init(task.zero_params()))
    for table in find_states(state, SSAGAState):
        _refuse_pairs(task, "S-SAGA")
        _check_table_length(task, len(table.a))
    for table in find_states(state, SMISOState):
        _refuse_pairs(task, "S-MISO")
        _check_table_length(task, len(jax.tree.leaves(table.z)[0]))
    applied = isinstance(task.penalty, Projection) or find_states(state, ProximalState | SMISOState)
    if task.penalty is not None and not applied:
        raise ValueError(
            "The problem has a penalty, whose proximal map needs the chain's step size. End the "
            "chain with `proximal(penalty, learning_rate)`, or use a method's name."
        )
    return bool(find_states(state, AverageState))
