"""Learns whether a chain can run on slices: from its state, its trace, and some trial steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from noisyvr_jax._checks import is_traced
from noisyvr_jax._pytrees import find_nodes
from noisyvr_jax.optimizers import trials
from noisyvr_jax.optimizers.averaging import AverageState
from noisyvr_jax.optimizers.listening import with_listener
from noisyvr_jax.optimizers.proximal import ProximalState
from noisyvr_jax.optimizers.slices import Layout, failure, refusal

_COUPLED = (
    "it is not coordinate-wise. Trust ratios (LAMB, LARS), block RMS, centring and "
    "orthogonalisation need every column. Clipping by the global norm is the one coupling that is "
    "allowed"
)
_LEAPS = (
    "it divides a gradient by the size of the earlier ones, as ACProp does, so a column that is "
    "first touched late would take a huge step. Use AdaBelief or ADOPT"
)
_IGNORES_CHANCES = (
    "it reads the rows' keywords, but not `touched`. A term that it keeps from past rows, such as "
    "S-SAGA's m, would reach a rare column far too seldom. Add `divide_by_chances(m, touched)` to "
    "the gradient in its place, and let no wrapper drop that keyword"
)
_DROPPED = (
    "a wrapper keeps the keyword `touched` from `{name}`, which would then neglect rare columns. "
    "Make the wrapper a `GradientTransformationExtraArgs` that passes its keywords on"
)
# What goes wrong with these takes many steps, so the trials cannot show it.
_REFUSED_STATES: dict[Any, str] = {
    optax.MultiStepsState | optax.ApplyEvery: (
        "it would accumulate over steps, and the step that applies the sum touches other columns. "
        "Use a larger batch"
    ),
    optax.ScaleByBacktrackingLinesearchState | optax.ScaleByZoomLinesearchState: (
        "a line search needs the objective over all of them"
    ),
    optax.LookaheadState: "`optax.lookahead` needs two sets of parameters",
    optax.contrib.DifferentiallyPrivateAggregateState: "it needs a gradient for each example",
    optax.contrib.SAMState: "SAM undoes a step at the next one, which touches other columns",
    optax.contrib.ScheduleFreeState: (
        "a schedule-free optimizer moves each column's average at every step, so that of a rare "
        "column would stay near its start. Use its base optimizer with `average_iterates`"
    ),
    optax.contrib.MechanicState: (
        "`mechanize` is not coordinate-wise: it rescales every column's distance from the start at "
        "every step. Use its base optimizer"
    ),
    optax.contrib.ProdigyState: (
        "Prodigy is not coordinate-wise: its step comes from sums over every column"
    ),
}


class Findings(NamedTuple):
    """What `probe` has learnt.

    Attributes:
        sliceable: Whether the chain has passed the trials.
        gain: The largest step for a unit of gradient, or 0 if the chain adapts that step.
    """

    sliceable: Array
    gain: Array


def probe(chain: optax.GradientTransformationExtraArgs, layout: Layout, params: Any) -> Findings:
    """Raises if the chain cannot run on slices, also under `jit`.

    Only where the chain's settings are traced is a failed trial left to the findings.
    """
    shapes = jax.eval_shape(lambda x: x, params)
    state = jax.eval_shape(chain.init, shapes)
    for kind, reason in _REFUSED_STATES.items():
        if find_nodes(state, kind):
            raise refusal(reason)
    try:
        program = jax.make_jaxpr(lambda: trials.behaviour(chain, layout, shapes))()
    except Exception as error:
        raise refusal(failure(error, shapes)) from error
    # A trial sees a mean over the columns only if it matters there, which depends on the chain's
    # thresholds. But its divisor always shows in the trace.
    narrow, wide = (list(_constants(_traced_step(chain, layout, shapes, x))) for x in (4, 6))
    if not np.array_equal(narrow, wide, equal_nan=True):
        raise refusal(_COUPLED)

    @jax.jit
    def run(consts: Any) -> trials.Behaviour:
        return trials.Behaviour(*jax.core.eval_jaxpr(program.jaxpr, consts))

    if is_traced(program.consts):
        seen = run(lax.stop_gradient(program.consts))
        return Findings(seen.coordinate_wise & ~seen.leaps & ~seen.ignores_chances, seen.gain)
    seen = jax.device_get(run.lower(program.consts).compile()(program.consts))
    if seen.leaps or not seen.coordinate_wise:
        raise refusal(_LEAPS if seen.leaps else _COUPLED)
    if seen.ignores_chances:
        raise refusal(_IGNORES_CHANCES)
    return Findings(seen.coordinate_wise, seen.gain)


def _traced_step(chain: Any, layout: Layout, shapes: Any, slots: int) -> ClosedJaxpr:
    """It raises if `touched` does not reach a transformation that could run without keywords."""

    def listener(name: str, touched: Any, **ignored: Any) -> None:
        if touched is None:
            raise refusal(_DROPPED.format(name=name))

    def step() -> Any:
        params, state = trials.start(chain, layout, shapes, slots)
        state = with_listener(state, ProximalState | AverageState, listener)
        keywords = trials.made_up_keywords(layout, params, jnp.zeros(slots), jnp.ones(slots))
        return chain.update(params, state, params, grad=params, **keywords)

    return jax.make_jaxpr(step)()


def _constants(program: Jaxpr | ClosedJaxpr) -> Iterator[float]:
    """The real numbers that are written into a program, and into those that it calls."""
    for equation in program.eqns:
        for x in equation.invars:
            if isinstance(x, Literal) and trials.is_scalar(x.val, jnp.floating):
                yield float(x.val)
        for inner in find_nodes(equation.params, Jaxpr | ClosedJaxpr):
            yield from _constants(inner)
