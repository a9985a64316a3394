"""Stochastic gradients, with the keywords that the transformations read."""

from __future__ import annotations

import functools
from collections.abc import Callable
from inspect import Parameter, Signature
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import expand, scale_rows, take
from noisyvr_jax.problems.inputs import are_valid_rows
from noisyvr_jax.problems.losses import Loss
from noisyvr_jax.problems.losses.classification import Logistic, Softmax, probit_scale, softmax
from noisyvr_jax.problems.losses.regression import TweedieFamily
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.samples import Batch, Labels, Samples, read_samples
from noisyvr_jax.problems.sampling import draw, make_pool

if TYPE_CHECKING:
    from noisyvr_jax.problems.problem import Problem

SOFTMAX_COPIES = 4
"""Copies of a sample's noise in a step. They share its main cost, fetching the coefficients."""

_INNOVATION = 0.75  # Below 1, an epoch forgets an old table sooner, and larger steps are stable.


def why_no_taylor(problem: Problem) -> str | None:
    if problem.rows_per_sample == 2:
        return "Taylor steps keep a slope for each sample, and AUC has n⁺·n⁻ pairs. Use SSAG."
    if problem.custom_noise:
        return "Taylor steps need the noise's variance, which only built-in noises give."
    if problem.loss_fn.is_custom:
        return "Taylor steps need a built-in loss. Use S-SAGA."
    return None


def check_taylor(problem: Problem) -> None:
    if (reason := why_no_taylor(problem)) is not None:
        raise ValueError(reason)


def slopes_at(loss: Loss, labels: Labels, z: Array) -> Array:
    """w·φ′(z) for each sample."""
    z = loss.clip_zero_weight_scores(z, labels.weights)
    return scale_rows(labels.weights, _unweighted_slopes(loss, labels, z))


def _unweighted_slopes(loss: Loss, labels: Labels, z: Array) -> Array:
    if labels.ceilings is None or not isinstance(loss, TweedieFamily):
        return loss.slope(z, labels.targets)
    return loss.tempered(z, 0, labels.targets, expand(labels.ceilings, z.ndim))[0]


def taylor_terms(
    loss: Loss, labels: Labels, noisy: Array, clean: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """Splits each weighted slope as φ′(ẑ) = d₀ + h·(ẑ − z) + rest, and returns (d₀, h, rest)."""
    noisy, clean = (loss.clip_zero_weight_scores(z, labels.weights) for z in (noisy, clean))
    if labels.ceilings is None or not isinstance(loss, TweedieFamily):
        d0, h = loss.smoothed(clean, variance, labels.targets)
    else:
        ceilings = expand(labels.ceilings, clean.ndim)
        d0, h = loss.tempered(clean, variance.clip(max=1), labels.targets, ceilings)
    rest = _unweighted_slopes(loss, labels, noisy) - d0 - h * (noisy - clean)
    if loss.quadratic:
        rest = jnp.zeros_like(rest)
    weights = labels.weights
    return scale_rows(weights, d0), scale_rows(weights, h), scale_rows(weights, rest)


def scores_of(batch: Batch, labels: Labels, values: Array, params: Params) -> Array:
    return batch.matvec(values, params.coef) + labels.shifts(params.intercept)


def batch_objective(problem: Problem, samples: Samples) -> Callable[[Params], Array]:
    """The function whose gradient `gradient_of` gives."""
    batch, labels, _, importance = samples

    def objective(params: Params) -> Array:
        z = scores_of(batch, labels, batch.noisy, params)
        z = problem.loss_fn.clip_zero_weight_scores(z, labels.weights)
        losses = scale_rows(labels.weights, problem.loss_fn.value(z, labels.targets))
        ridge = problem.regulariser.ridge(params.coef)
        return scale_rows(importance, losses).mean() + ridge

    return objective


def with_objective(
    problem: Problem,
    params: Params,
    grads: Params,
    extras: dict[str, Any],
    objective: Callable[[Params], Array],
) -> dict[str, Any]:
    """A batch's keywords, and those that `fit` adds. What nothing reads is never computed."""
    penalised = Params(True, False if problem.intercept else None)
    extras = extras | {"l2": problem.l2, "penalty": problem.penalty, "penalised": penalised}

    def value_fn(params: Params, **ignored: object) -> Array:
        return objective(params)

    # optax's line searches refuse any keyword that `value_fn` does not name.
    kind = Parameter.POSITIONAL_OR_KEYWORD
    names = [Parameter(name, kind, default=None) for name in ("params", *extras)]
    value_fn.__signature__ = Signature(names)  # type: ignore[attr-defined]
    return extras | {"value": objective(params), "grad": grads, "value_fn": value_fn}


def gradient_of(
    problem: Problem,
    params: Params,
    samples: Samples,
    taylor: bool = False,
    entries_only: bool = False,
) -> tuple[Params, dict[str, Any]]:
    """The batch-mean gradient, `l2` included, and the keywords for `update`.

    With `entries_only`, sparse rows give the loss's gradient alone, as a BCOO of their entries.
    """
    batch, labels, indices, importance = samples

    def batch_mean(values: Array, slopes: Array) -> Array:
        product = batch.entry_terms if entries_only else batch.rmatvec
        return product(values, scale_rows(importance, slopes) / len(slopes))

    def features(values: Array, factors: Array | None, signs: Array = labels.signs) -> Params:
        intercept = scale_rows(factors, signs) if problem.intercept else None
        return Params(batch.matrix(values, factors), intercept)

    noisy = scores_of(batch, labels, batch.noisy, params)
    whole = slopes = smoothed = slopes_at(problem.loss_fn, labels, noisy)
    curvatures = score_noise = jnp.zeros_like(slopes)
    seen, variances, mean_variances = batch.noisy, jnp.zeros_like(batch.clean), None
    expands = problem.noise is not None and why_no_taylor(problem) is None
    if expands:
        clean = scores_of(batch, labels, batch.clean, params)
        variances = problem.noise_variance(batch.clean, batch.entry_columns)
        variance, score_noise = batch.score_variances(variances, params.coef), noisy - clean
        smoothed, curvatures, rest = taylor_terms(problem.loss_fn, labels, noisy, clean, variance)
        mean_variances = _mean_variances(problem)

    if taylor and expands:
        if mean_variances is None or entries_only:
            shrinkage = batch_mean(variances, curvatures)
        else:
            shrinkage = expand(mean_variances, params.coef.ndim)
        theta = take(params.coef, batch.columns) if entries_only else params.coef
        coef = batch_mean(batch.noisy, rest) + batch_mean(batch.clean, smoothed) + shrinkage * theta
        # The gradient has the correction, so the keywords must not make it again.
        whole, slopes, seen = smoothed + rest, smoothed, batch.clean
        curvatures, mean_variances = jnp.zeros_like(slopes), None
    else:
        coef = batch_mean(batch.noisy, slopes)

    extras = {"features": features(seen, importance), "slopes": slopes}
    if problem.rows_per_sample == 1:
        extras["indices"] = indices
        if not problem.mean_is_known:
            extras["clean_features"] = features(batch.clean, importance)
        # S-SAGA's m needs the rows without their importance, whatever stands in for their mean.
        if problem.mean_is_known or importance is not None:
            extras["mean_features"] = features(batch.clean, None)
    if problem.rows_per_sample == 1 and (expands or problem.noise is None):
        extras |= {"smoothed_slopes": smoothed, "curvatures": curvatures}
        extras["score_noise"] = score_noise
        extras["variances"] = features(variances, importance, jnp.zeros_like(labels.signs))
        if mean_variances is not None:
            zero = jnp.zeros((), problem.dtype) if problem.intercept else None
            extras["mean_variances"] = Params(mean_variances, zero)
        if importance is not None:
            extras["importance"] = importance

    intercept = scale_rows(scale_rows(importance, labels.signs), whole).mean(axis=0)
    ridge_gradient = problem.regulariser.ridge_gradient
    total = batch.vector(coef) if entries_only else ridge_gradient(params.coef) + coef
    return Params(total, intercept if problem.intercept else None), extras


def _mean_variances(problem: Problem) -> Array | None:
    """The mean of h·V over all rows, which is known where h is constant."""
    if problem.column_sizes is None:
        return None
    sizes = problem.column_sizes[0 if problem.noise.variance_power == 1 else 1]
    return problem.noise.variance(sizes)


@functools.partial(jax.jit, static_argnames=("batch_size", "taylor", "entries_only"))
def sample_grad(
    problem: Problem,
    params: Params,
    seed: Array,
    ids: Array | None,
    importance: Array | None,
    batch_size: int,
    taylor: bool,
    entries_only: bool,
) -> tuple[Params, dict[str, Any]]:
    """`gradient_of` a new batch. Traced `ids` are unchecked, so a bad one gets the weight NaN."""
    draws = draw(problem, make_pool(problem), seed, jnp.zeros(1, jnp.int32), batch_size)
    if ids is None:
        return gradient_of(problem, params, read_samples(problem, draws), taylor, entries_only)
    valid = are_valid_rows(problem, ids)
    draws = draws._replace(ids=jnp.where(valid, ids, 0).astype("int32"), importance=importance)
    samples = read_samples(problem, draws)
    marks = jnp.where(valid.all(axis=1), 1, jnp.nan).astype(problem.dtype)
    labels = samples.labels._replace(weights=scale_rows(samples.labels.weights, marks))
    return gradient_of(problem, params, samples._replace(labels=labels), taylor, entries_only)


def can_refine(problem: Problem) -> bool:
    return problem.noise is not None and isinstance(problem.loss_fn, Softmax | Logistic)


def refined_gradient(
    problem: Problem, params: Params, samples: Samples
) -> tuple[Params, dict[str, Any]]:
    """A Taylor gradient of the loss that cancels more of the noise, and S-SAGA's keywords.

    It would be costly in batches, so only default steps of one sample take it. See "`taylor_saga`"
    in `docs/derivations.md`.
    """
    batch, labels, indices, importance = samples
    shares = scale_rows(importance, jnp.full_like(labels.signs, 1 / len(indices)))
    variances = problem.noise_variance(batch.clean, batch.entry_columns)
    is_softmax = isinstance(problem.loss_fn, Softmax)
    expansion = _softmax_terms if is_softmax else _second_order_terms
    slopes, rests, pull = expansion(problem, params, samples, variances, shares)
    weight = 1 if is_softmax else _INNOVATION
    terms = [(batch.clean, weight * slopes), *rests]
    terms = [(values, scale_rows(shares, factors)) for values, factors in terms]
    coef = pull + sum(batch.rmatvec(*term) for term in terms)
    intercept = sum(scale_rows(labels.signs, factors).sum(axis=0) for _, factors in terms)

    def rows(factors: Array | None) -> Params:
        signs = scale_rows(factors, labels.signs) if problem.intercept else None
        return Params(batch.matrix(batch.clean, factors), signs)

    extras = {"features": rows(weight * len(indices) * shares), "mean_features": rows(None)}
    grads = Params(coef, intercept if problem.intercept else None)
    return grads, extras | {"slopes": slopes, "indices": indices}


_Terms = tuple[Array, list[tuple[Array, Array]], Array]
"""d₀; each copy's x̂ with its slope's Taylor remainder; and the expansion's mean gradient."""


def _second_order_terms(
    problem: Problem, params: Params, samples: Samples, variances: Array, shares: Array
) -> _Terms:
    """The logistic loss's expansion, up to the term that is quadratic in the noise."""
    assert isinstance(problem.loss_fn, Logistic)
    batch, labels, *_ = samples
    noisy, clean = (scores_of(batch, labels, x, params) for x in (batch.noisy, batch.clean))
    variance = batch.score_variances(variances, params.coef)
    slopes, h, rest = taylor_terms(problem.loss_fn, labels, noisy, clean, variance)
    q = scale_rows(labels.weights, problem.loss_fn.smoothed_third(clean, variance))
    rest -= q * ((noisy - clean) ** 2 - variance)
    skews = problem.noise.at(batch.entry_columns).skew(batch.clean)
    skews *= batch.entry_products(shares * q, params.coef)
    pull = batch.rmatvec(variances, shares * h) + batch.rmatvec(variances * skews, jnp.ones_like(q))
    return slopes, [(batch.noisy, rest)], pull * params.coef


def _softmax_terms(
    problem: Problem, params: Params, samples: Samples, variances: Array, shares: Array
) -> _Terms:
    """Softmax's expansion, with the whole Hessian k·(diag p − p·pᵀ), over copies of the noise."""
    batch, labels, *_ = samples
    clean = scores_of(batch, labels, batch.clean, params)
    k = probit_scale(batch.score_variances(variances, params.coef).mean(axis=1, keepdims=True))
    p, rests = softmax(k * clean), []
    for values in jnp.unstack(batch.noisy, axis=-1):
        noisy = scores_of(batch, labels, values, params)
        linear = k * p * (noisy - clean - jnp.sum(p * (noisy - clean), axis=1, keepdims=True))
        rest = (softmax(noisy) - p - linear) / SOFTMAX_COPIES
        rests.append((values, scale_rows(labels.weights, rest)))
    h = scale_rows(scale_rows(labels.weights, shares), k * p)
    shared = variances * batch.entry_products(p, params.coef)
    pull = batch.rmatvec(variances, h) * params.coef - batch.rmatvec(shared, h)
    return scale_rows(labels.weights, problem.loss_fn.slope(k * clean, labels.targets)), rests, pull
