"""Newton's method, with its linear system solved by conjugate gradients."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from noisyvr_jax.optimizers.alias import alias

_FEW_PARAMETERS = 128  # Forming the Hessian takes a product each, which is then about what CG does.
_MAX_PRODUCTS = 500


class Solve(NamedTuple):
    """Where conjugate gradients stand on H·x = b.

    Attributes:
        x: The solution so far.
        gain: bᵀx − xᵀHx/2, which rises to bᵀH⁻¹b/2.
        residual: b − H·x.
        size: The residual's squared norm in the preconditioner's metric.
        products: How many products with H were taken.
    """

    x: Array
    gain: Array
    residual: Array
    size: Array
    products: Any


Preconditioning = Callable[[Solve], tuple[Array, Array]]
"""Gives about H⁻¹·residual, and the residual's `size`."""


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    b: Array,
    precondition: Preconditioning,
    enough: Callable[[Solve], Array],
    max_products: Any,
    flexible: bool = False,
) -> Solve:
    """Solves H·x = b until `enough`. Unlike JAX's own, it lets the caller judge the residual.

    The `flexible` form (Notay 2000) allows a preconditioner that changes from step to step, such as
    another solve, and a `size` that is only an upper bound.
    """
    dot = jnp.vdot

    def iterate(carry: tuple[Solve, Array, Array, Array]) -> tuple[Solve, Array, Array, Array]:
        old, direction, product, _ = carry
        scaled, size = precondition(old)
        now, first = old._replace(size=size), old.products == 0
        going = (size > 0) & (now.products < max_products) & (first | ~enough(now))

        def move() -> tuple[Solve, Array, Array, Array]:
            share = -dot(scaled, product) / dot(direction, product) if flexible else size / old.size
            along = scaled + jnp.where(first, 0, share) * direction
            change, slope = multiply(along), dot(along, now.residual) if flexible else size
            curvature = dot(along, change)
            length = jnp.where(curvature > 0, slope / curvature, 0)
            x, residual = now.x + length * along, now.residual - length * change
            new = Solve(x, now.gain + length * slope / 2, residual, size, now.products + 1)
            return new, along, change, curvature > 0

        return lax.cond(going, move, lambda: (now, direction, product, np.False_))

    zeros, zero = jnp.zeros_like(b), jnp.zeros((), b.dtype)
    start: Any = Solve(zeros, zero, b, zero, np.int32(0)), zeros, zeros, np.True_
    return lax.while_loop(lambda carry: carry[3], iterate, start)[0]


def fixed(apply: Callable[[Array], Array]) -> Preconditioning:
    """For a preconditioner that is one linear map."""

    def precondition(solve: Solve) -> tuple[Array, Array]:
        scaled = apply(solve.residual)
        return scaled, jnp.vdot(solve.residual, scaled)

    return precondition


def _inverse_of(hessian: Array) -> Callable[[Array], Array]:
    """By Cholesky, scaled to a unit diagonal and damped by as much as rounding could take away."""
    diagonal = jnp.diagonal(hessian)
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    damping = len(hessian) * jnp.finfo(hessian.dtype).eps * jnp.eye(len(hessian), dtype=scale.dtype)
    factor = jnp.linalg.cholesky(jnp.outer(scale, scale) * hessian + 4 * damping)
    return lambda r: scale * jax.scipy.linalg.cho_solve((factor, True), scale * r)


def _scale_by_inverse_hessian() -> optax.GradientTransformationExtraArgs:
    def update(
        updates: optax.Updates,
        state: Any,
        params: Any = None,
        *,
        value_fn: Any = None,
        **extras: Any,
    ) -> tuple[optax.Updates, Any]:
        if params is None or value_fn is None:
            raise TypeError(
                "Newton's method needs the objective. Call it as `optax.lbfgs` is called: "
                "`update(grad, state, params, value=value, grad=grad, value_fn=objective)`."
            )
        (point, unravel), gradient = ravel_pytree(params), ravel_pytree(updates)[0]
        objective = _with_its_keywords(value_fn, extras)

        def multiply(v: Array) -> Array:
            return jax.jvp(jax.grad(lambda x: objective(unravel(x))), (point,), (v,))[1]

        precondition: Callable[[Array], Array] = jnp.positive
        if len(point) <= _FEW_PARAMETERS:
            precondition = _inverse_of(lax.map(multiply, jnp.eye(len(point), dtype=point.dtype)))
        least = jnp.finfo(point.dtype).eps * jnp.vdot(gradient, precondition(gradient))
        solve = conjugate_gradients(
            multiply, gradient, fixed(precondition), lambda s: s.size <= least, _MAX_PRODUCTS
        )
        # Where the objective is flat or not convex, the line search gets the gradient.
        return unravel(jnp.where(solve.gain > 0, solve.x, gradient)), state

    return optax.GradientTransformationExtraArgs(optax.identity().init, update)


def _with_its_keywords(function: Any, keywords: dict[str, Any]) -> Any:
    """Binds those keywords that `function` names, as optax's line searches do."""
    names = list(inspect.signature(function).parameters)[1:]
    return functools.partial(function, **{k: keywords[k] for k in names if k in keywords})


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's method: θ ← θ − t·H⁻¹g, with t from optax's zoom line search.

    `update` takes `params` and the keywords `value`, `grad` and `value_fn`, as that of
    `optax.lbfgs` does, and gets H from `value_fn` by differentiating it twice. `fit` runs it as
    it runs the name "newton": on all the rows, with a Hessian built for linear models.

    Examples:
        >>> problem = nv.Problem(X, y, l2=1e-3)
        >>> opt, f, params = nv.newton(), problem.objective, problem.init_params()
        >>> value, grad = jax.value_and_grad(f)(params)
        >>> state = opt.init(params)
        >>> updates, _ = opt.update(grad, state, params, value=value, grad=grad, value_fn=f)
        >>> bool(f(optax.apply_updates(params, updates)) < value)
        True
    """
    search = optax.scale_by_zoom_linesearch(max_linesearch_steps=30, initial_guess_strategy="one")
    return alias("newton", optax.chain(_scale_by_inverse_hessian(), optax.scale(-1.0), search))
