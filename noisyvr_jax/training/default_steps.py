"""`fit`'s default steps, as a transformation for a user's own chain."""

import jax
import jax.numpy as jnp
import optax

from noisyvr_jax._checks import check_count, check_name
from noisyvr_jax.engines import rates
from noisyvr_jax.engines.scaling import scale_columns
from noisyvr_jax.methods.registry import METHODS
from noisyvr_jax.optimizers.adaptive import scale_by_adaptive_steps
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem, task_of
from noisyvr_jax.training.plan import make_plan

_scale_columns = jax.jit(scale_columns, static_argnums=(1, 2))


def adaptive_steps(
    problem: Problem, method: str = "ssaga", *, batch_size: int = 1
) -> optax.GradientTransformationExtraArgs:
    """Multiplies each update by minus its coefficient's own step. It has nothing to tune.

    These are the steps that `fit` takes without a `learning_rate`. Each starts at what a bound on
    its column's curvature allows. After S-SAGA, it then grows as the slopes of that column's rows
    vanish for that output. Under noise all steps decay, and the iterates should be averaged.

    Args:
        problem: Its rows are read once, for the columns' scales. Its parameters are a `Params`.
        method: The correction before it in the chain: "ssaga", "taylor_saga", "ssag" or "sgd".
        batch_size: Samples a step, drawn uniformly.

    Returns:
        A transformation that takes the learning rate's place. After either S-SAGA, its `update`
        needs `slopes`, `indices` and `mean_features`.

    Examples:
        >>> problem = nv.Problem(X * [1, 10, 100, 1, 1], y, noise=nv.Dropout(0.3), l2=1e-2)
        >>> opt = optax.chain(nv.scale_by_ssaga(len(X)), nv.adaptive_steps(problem))
        >>> result = nv.fit(problem, opt, key=key, average=True)
        >>> bool(problem.objective(result.params) < 0.5)
        True
    """
    check_name("method", method, tuple(name for name in METHODS if name != "smiso"))
    task, size = task_of(problem), check_count("batch_size", batch_size)
    chosen = METHODS[method].create(task)
    if chosen.separates_views:
        raise ValueError('Under `Views` a chain has no Taylor steps. Pass method="ssaga".')
    settings = {"batch_size": size, "average": None, "sampling": "uniform", "shards": 1}
    plan = make_plan(task, chosen, None, samples=task.num_samples, **settings)  # type: ignore[arg-type]
    _, (_, bounds, row_sizes) = _scale_columns(task, size, False)
    l2 = Params(task.regulariser.l2, jnp.zeros((), task.dtype))
    if not task.intercept:
        l2, bounds = jax.tree.map(
            lambda x: x._replace(intercept=None), (l2, bounds), is_leaf=lambda x: type(x) is Params
        )
    pacing, adapts = rates.pacing(task, plan), rates.adapts(task, plan)
    return scale_by_adaptive_steps(
        bounds, row_sizes, l2, pacing, adapts=adapts, smoothed=chosen.expands
    )
