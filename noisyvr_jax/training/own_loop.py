"""What `fit` does for its own runs, for a user's loop: default steps, and the paper's set-up."""

import dataclasses
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from noisyvr_jax._checks import check_count, check_name, has_zero
from noisyvr_jax._pytrees import box, find_nodes, map_nodes
from noisyvr_jax.epochs import schedule
from noisyvr_jax.epochs.chains import check_table
from noisyvr_jax.epochs.defaults import with_defaults
from noisyvr_jax.epochs.methods import TITLES, choose_method
from noisyvr_jax.optimizers.adaptive import scale_by_adaptive_steps
from noisyvr_jax.optimizers.keywords import data_parallel
from noisyvr_jax.optimizers.schedules import InverseTime
from noisyvr_jax.optimizers.ssaga import SSAGAState, with_table
from noisyvr_jax.optimizers.steps import with_free_intercept
from noisyvr_jax.problems import means, placement
from noisyvr_jax.problems.inputs import checked_params
from noisyvr_jax.problems.linear import as_linear
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.problems.smoothness import smoothness_bound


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
    size = check_count("batch_size", batch_size)
    chosen = choose_method(problem, method)
    if chosen.separates_views:
        raise ValueError('Under `Views` a chain has no Taylor steps. Pass method="ssaga".')
    # The steps suit a known mean of the features too, and leave any other penalty to the chain.
    chosen = dataclasses.replace(chosen, running=False)
    problem = problem if problem.separable_penalty else problem.with_fields(penalty_box=box(None))
    chosen = with_defaults(problem, chosen, problem.num_samples, size, sampling="uniform")
    tuning = placement.run(schedule.tune, problem, chosen, None)
    bounds, sizes = tuning.bounds, tuning.row_sizes
    if not problem.intercept:
        bounds = map_nodes(Params, lambda x: x._replace(intercept=None), bounds)
    assert bounds is not None
    steps = scale_by_adaptive_steps(
        bounds,
        jnp.ones(problem.num_samples, problem.dtype) if sizes is None else sizes,
        with_free_intercept(tuning.of_steps(problem).regulariser, problem.intercept),
        schedule.pacing(problem, chosen),
        adapts=schedule.adapts(problem, chosen),
        smoothed=chosen.takes_taylor_steps(problem),
    )
    return data_parallel(steps.init, steps.update, axis_name)


def first_pass(problem: Problem, params: optax.Params, state: optax.OptState) -> optax.OptState:
    """Fills S-SAGA's table with each clean row's slope at `params`, and sets m to match.

    This is how the paper starts, and `fit` too. It matters most for a start near the optimum.

    Args:
        problem: Its rows are read twice.
        params: `Params`, or anything else that `linear_grad` takes.
        state: That of any chain with S-SAGA or Taylor-SAGA in it, lazy or not.

    Returns:
        The state, with nothing else changed.

    Examples:
        >>> problem, opt = nv.Problem(X, y, l2=1e-3), nv.ssaga(0.1, len(y))
        >>> params = problem.init_params()
        >>> state = nv.first_pass(problem, params, opt.init(params))
        >>> state[0].a[:2].tolist()
        [-0.5, -0.5]
    """
    tables = find_nodes(state, SSAGAState)
    if not tables:
        raise ValueError("`state` has no table of S-SAGA's to fill.")
    for table in tables:
        check_table(problem, "S-SAGA", len(table.a))
    linear, rebuild = as_linear(params)
    # A layer with one output has an axis for it, where a problem may have none.
    has_spare_axis = not problem.output_shape and linear.coef.shape[1:] == (1,)
    if has_spare_axis:
        linear = jax.tree.map(lambda x: x[..., 0], linear)
    a, m = placement.computed(means.first_pass, problem, checked_params(problem, linear))
    if has_spare_axis:
        m = jax.tree.map(lambda x: x[..., None], m)
    return map_nodes(SSAGAState, lambda table: with_table(table, a, rebuild(*m)), state)


def smoothness(problem: Problem) -> Array:
    """L, such that each perturbed row's weighted loss plus the regulariser is L-smooth.

    That is exact without noise and under dropout. Gaussian and Poisson noise have no such bound,
    so ‖x̂‖² is replaced by its mean; your own noise or loss is probed.

    Examples:
        >>> float(nv.smoothness(nv.Problem([[2.0], [1.0]], [0, 1], l2=0.5)))
        1.5
    """
    return jax.jit(smoothness_bound, static_argnums=1)(problem.unlabelled(), True)


def theorem_schedule(
    problem: Problem, method: str, *, average: bool = False, constant_steps: int | Array = 0
) -> InverseTime:
    """η = (2/μ)/(γ + t), with μ the least `l2`, and the largest first step that the theorem allows.

    | method | last iterate | averaged |
    |---|---|---|
    | "sgd", "ssag" | 1/L | 1/(2L), or 1/L with a penalty |
    | "ssaga" | 1/(3(μn + L)) | 1/(7(μn + L)) |
    | "smiso", where α = 2n/(γ + t) | min(½, n/(4L/μ − 2)) | min(½, n/(8L/μ − 4)) |

    These steps are safe, and much slower than `fit`'s defaults.

    Args:
        problem: It needs `l2` > 0. The theorems do not cover an intercept.
        method: Whose theorem to use.
        average: Whether to use the theorem for the averaged iterate.
        constant_steps: How long to hold the first step.

    Examples:
        >>> problem = nv.Problem([[2.0], [1.0]], [0, 1], l2=0.5)
        >>> round(float(nv.theorem_schedule(problem, "ssag")(0)), 4)
        0.6667
    """
    check_name("method", method, ("sgd", "ssag", "ssaga", "smiso"))
    if has_zero(problem.l2):
        raise ValueError("The theorems need strong convexity, so `l2` must be positive.")
    L = smoothness(problem)
    n, mu = problem.num_samples, problem.regulariser.convexity
    c: Array | float = 2 / mu
    first = 1 / ((2 if average and problem.is_smooth else 1) * L)
    if method == "ssaga":
        first = 1 / ((7 if average else 3) * (mu * n + L))
    elif method == "smiso":
        c, first = 2.0 * n, jnp.minimum(0.5, n / ((2 if average else 1) * (4 * L / mu - 2)))
    return InverseTime(c, c / first - 1, constant_steps)
