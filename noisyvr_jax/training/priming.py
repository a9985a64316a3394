"""The paper's first pass, for a user's own loop."""

import jax
import optax

from noisyvr_jax._pytrees import find_nodes, map_nodes
from noisyvr_jax.epochs.chains import check_table
from noisyvr_jax.optimizers.ssaga import SSAGAState, with_table
from noisyvr_jax.problems import hosting, means
from noisyvr_jax.problems.linear import as_linear
from noisyvr_jax.problems.problem import Problem, checked_params, task_of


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
    task, tables = task_of(problem), find_nodes(state, SSAGAState)
    if not tables:
        raise ValueError("`state` has no table of S-SAGA's to fill.")
    for table in tables:
        check_table(task, "S-SAGA", len(table.a))
    linear, rebuild = as_linear(params)
    # A layer with one output has an axis for it, where a problem may have none.
    has_spare_axis = not task.output_shape and linear.coef.shape[1:] == (1,)
    if has_spare_axis:
        linear = jax.tree.map(lambda x: x[..., 0], linear)
    a, m = hosting.computed(means.first_pass, task, checked_params(task, linear))
    if has_spare_axis:
        m = jax.tree.map(lambda x: x[..., None], m)
    return map_nodes(SSAGAState, lambda table: with_table(table, a, rebuild(*m)), state)
