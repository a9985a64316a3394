"""`fit`'s default steps, as a transformation for a user's own chain."""

import dataclasses
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import optax

from noisyvr_jax._checks import check_count, check_name
from noisyvr_jax._pytrees import map_nodes
from noisyvr_jax.epochs import schedule
from noisyvr_jax.epochs.methods import TITLES, choose_method
from noisyvr_jax.epochs.plan import make_plan
from noisyvr_jax.optimizers.adaptive import scale_by_adaptive_steps
from noisyvr_jax.optimizers.keywords import data_parallel
from noisyvr_jax.optimizers.steps import with_free_intercept
from noisyvr_jax.problems.boxes import box
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of

_tune = jax.jit(schedule.tune)


def adaptive_steps(
    problem: Problem,
    method: str = "ssaga",
    *,
    batch_size: int = 1,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies each update by minus its coefficient's own step. It has nothing to tune.

    These are the steps that `fit` takes without a `learning_rate`. Each starts at what a bound on
    its column's curvature allows. After S-SAGA, it then grows as the slopes of that column's rows
    vanish for that output. Under noise all steps decay, and the iterates should be averaged.
    Large batches of dense rows get `fit`'s metric instead, which centres the rows. The step is
    proximal under the problem's `L1` and `bounds`, and it also runs inside `lazy`.

    Args:
        problem: Its rows are read once, for the columns' scales. Its parameters are a `Params`.
        method: The correction before it in the chain: "ssaga", "taylor_saga", "ssag" or "sgd".
        batch_size: Samples a step, drawn uniformly, on all devices together.
        axis_name: In a data-parallel loop, that of the devices. Each passes its own rows' keywords.

    Returns:
        A transformation that takes the learning rate's place. After either S-SAGA, its `update`
        needs `slopes`, `indices` and `mean_features`, and under L1 or bounds `params`.

    Examples:
        >>> problem = nv.Problem(X * [1, 10, 100, 1, 1], y, noise=nv.Dropout(0.3), l2=1e-2)
        >>> opt = optax.chain(nv.scale_by_ssaga(len(X)), nv.adaptive_steps(problem))
        >>> result = nv.fit(problem, opt, key=key, average=True)
        >>> bool(problem.objective(result.params) < 0.5)
        True
    """
    check_name("method", method, tuple(name for name in TITLES if name != "smiso"))
    task, size = task_of(problem), check_count("batch_size", batch_size)
    chosen = choose_method(task, method, None)[0]
    if chosen.separates_views:
        raise ValueError('Under `Views` a chain has no Taylor steps. Pass method="ssaga".')
    # The steps suit a known mean of the features too, and leave any other penalty to the chain.
    chosen = dataclasses.replace(chosen, running=False)
    task = task if task.separable_penalty else dataclasses.replace(task, penalty_box=box(None))
    settings = {"batch_size": size, "average": None, "sampling": "uniform"}
    plan = make_plan(task, chosen, None, samples=task.num_samples, **settings)  # type: ignore[arg-type]
    tuning = _tune(task, plan, None)
    bounds, sizes = tuning.bounds, tuning.row_sizes
    if not task.intercept:
        bounds = map_nodes(Params, lambda x: x._replace(intercept=None), bounds)
    steps = scale_by_adaptive_steps(
        bounds,
        jnp.ones(task.num_samples, task.dtype) if sizes is None else sizes,
        with_free_intercept(tuning.of_steps(task).regulariser, task.intercept),
        schedule.pacing(task, plan),
        adapts=schedule.adapts(task, plan),
        smoothed=chosen.expands(task),
    )
    return data_parallel(steps.init, steps.update, axis_name)
