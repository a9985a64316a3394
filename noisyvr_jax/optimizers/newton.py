"""Newton's method, with its linear system solved by conjugate gradients."""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from noisyvr_jax.optimizers.alias import alias

_FEW_PARAMETERS = 128  # Up to here, forming the Hessian takes about as many products as CG.
_MAX_PRODUCTS = 500


class Solve(NamedTuple):
    """An iterate of conjugate gradients on H·x = b.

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
    products: Array


class _Carry(NamedTuple):
    solve: Solve
    direction: Array
    product: Array  # H·direction.
    going: Array


Preconditioning = Callable[[Solve], tuple[Array, Array]]
"""Gives about H⁻¹·residual, and the residual's `size`."""


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    b: Array,
    precondition: Preconditioning,
    enough: Callable[[Solve], Array],
    max_products: int,
    flexible: bool = False,
) -> Solve:
    """Solves H·x = b until `enough`. Unlike JAX's own, it lets the caller judge the residual.

    The `flexible` form (Notay 2000) allows a preconditioner that changes from step to step, such as
    another solve, and a `size` that is only an upper bound.
    """
    dot = jnp.vdot

    def iterate(carry: _Carry) -> _Carry:
        old, direction, product, _ = carry
        scaled, size = precondition(old)
        now, first = old._replace(size=size), old.products == 0
        going = (size > 0) & (now.products < max_products) & (first | ~enough(now))

        def move() -> _Carry:
            beta = -dot(scaled, product) / dot(direction, product) if flexible else size / old.size
            p = scaled + jnp.where(first, 0, beta) * direction
            Hp = multiply(p)
            slope, curvature = dot(p, now.residual) if flexible else size, dot(p, Hp)
            alpha = jnp.where(curvature > 0, slope / curvature, 0)
            x, residual = now.x + alpha * p, now.residual - alpha * Hp
            new = Solve(x, now.gain + alpha * slope / 2, residual, size, now.products + 1)
            return _Carry(new, p, Hp, curvature > 0)

        return lax.cond(going, move, lambda: _Carry(now, direction, product, going))

    zeros, zero = jnp.zeros_like(b), jnp.zeros((), b.dtype)
    start = _Carry(Solve(zeros, zero, b, zero, jnp.int32(0)), zeros, zeros, jnp.asarray(True))
    return lax.while_loop(lambda carry: carry.going, iterate, start).solve


def fixed(apply: Callable[[Array], Array]) -> Preconditioning:
    """The `Preconditioning` that always applies the same linear map."""

    def precondition(solve: Solve) -> tuple[Array, Array]:
        scaled = apply(solve.residual)
        return scaled, jnp.vdot(solve.residual, scaled)

    return precondition


def _cholesky_solver(hessian: Array) -> Callable[[Array], Array]:
    """Solves by Cholesky, after scaling to a unit diagonal and damping by the rounding error."""
    diagonal = jnp.diagonal(hessian)
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    damping = len(hessian) * jnp.finfo(hessian.dtype).eps * jnp.eye(len(hessian), dtype=scale.dtype)
    factor = jnp.linalg.cholesky(jnp.outer(scale, scale) * hessian + 4 * damping)
    return lambda r: scale * jax.scipy.linalg.cho_solve((factor, True), scale * r)


def _scale_by_inverse_hessian() -> optax.GradientTransformationExtraArgs:
    def update(
        updates: optax.Updates,
        state: optax.EmptyState,
        params: optax.Params | None = None,
        *,
        value_fn: Callable[..., Array] | None = None,
        **extras: object,
    ) -> tuple[optax.Updates, optax.EmptyState]:
        if params is None or value_fn is None:
            raise TypeError(
                "Newton's method needs the objective. Call it as `optax.lbfgs` is called: "
                "`update(grad, state, params, value=value, grad=grad, value_fn=objective)`."
            )
        (point, unravel), gradient = ravel_pytree(params), ravel_pytree(updates)[0]
        objective = _bind_keywords(value_fn, extras)

        def multiply(v: Array) -> Array:
            return jax.jvp(jax.grad(lambda x: objective(unravel(x))), (point,), (v,))[1]

        precondition: Callable[[Array], Array] = jnp.positive
        if len(point) <= _FEW_PARAMETERS:
            precondition = _cholesky_solver(
                lax.map(multiply, jnp.eye(len(point), dtype=point.dtype))
            )
        tolerance = jnp.finfo(point.dtype).eps * jnp.vdot(gradient, precondition(gradient))
        solve = conjugate_gradients(
            multiply, gradient, fixed(precondition), lambda s: s.size <= tolerance, _MAX_PRODUCTS
        )
        # Where the objective is flat or not convex, the line search gets the gradient.
        return unravel(jnp.where(solve.gain > 0, solve.x, gradient)), state

    return optax.GradientTransformationExtraArgs(optax.identity().init, update)


def _bind_keywords(
    function: Callable[..., Array], keywords: dict[str, object]
) -> Callable[..., Array]:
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
