"""Taylor gradients that cancel more of the noise than `sample_grad(taylor=True)` does.

They would be dear in batches, so only default steps of one sample take them. See "`taylor_saga`" in
`docs/derivations.md`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from noisyvr_jax._arrays import scale_rows
from noisyvr_jax.problems.gradients import Samples, scores_of, taylor_terms
from noisyvr_jax.problems.losses import probit_scale, softmax
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.task import Task

SOFTMAX_COPIES = 4
"""Of a sample's noise. They share a step's dearest part, which is fetching the coefficients."""

_INNOVATION = 0.75  # Below 1, an epoch forgets an old table sooner, and larger steps are stable.


def can_refine(task: Task) -> bool:
    return task.noise is not None and (task.loss_spec == "softmax" or task.loss.third is not None)


def refined_gradient(task: Task, params: Params, samples: Samples) -> tuple[Params, dict[str, Any]]:
    """The loss's gradient, and the keywords that S-SAGA needs with it."""
    batch, labels, indices, importance = samples
    shares = scale_rows(importance, jnp.full_like(labels.signs, 1 / len(indices)))
    variances = task.noise_variance(batch.clean, batch.entry_columns)
    is_softmax = task.loss_spec == "softmax"
    slopes, rests, pull = (_softmax_terms if is_softmax else _second_order_terms)(
        task, params, samples, variances, shares
    )
    weight = 1 if is_softmax else _INNOVATION
    terms = [(batch.clean, weight * slopes), *rests]
    terms = [(values, scale_rows(shares, factors)) for values, factors in terms]
    coef = pull + sum(batch.rmatvec(*term) for term in terms)
    intercept = sum(scale_rows(labels.signs, factors).sum(axis=0) for _, factors in terms)

    def rows(factors: Array | None) -> Params:
        signs = scale_rows(factors, labels.signs) if task.intercept else None
        return Params(batch.matrix(batch.clean, factors), signs)

    extras = {"features": rows(weight * len(indices) * shares), "mean_features": rows(None)}
    grads = Params(coef, intercept if task.intercept else None)
    return grads, extras | {"slopes": slopes, "indices": indices}


_Terms = tuple[Array, list[tuple[Array, Array]], Array]
"""d₀; each copy's x̂ with what the expansion leaves of its slope; and the expansion's mean."""


def _second_order_terms(
    task: Task, params: Params, samples: Samples, variances: Array, shares: Array
) -> _Terms:
    """With the term that is quadratic in the noise."""
    assert task.loss.third is not None
    batch, labels, *_ = samples
    noisy, clean = (scores_of(batch, labels, x, params) for x in (batch.noisy, batch.clean))
    variance = batch.score_variances(variances, params.coef)
    slopes, h, rest = taylor_terms(task.loss, labels, noisy, clean, variance)
    q = scale_rows(labels.weights, task.loss.third(clean, variance))
    rest -= q * ((noisy - clean) ** 2 - variance)
    skews = task.noise.at(batch.entry_columns).skew(batch.clean)
    skews *= batch.entry_products(shares * q, params.coef)
    pull = batch.rmatvec(variances, shares * h) + batch.rmatvec(variances * skews, jnp.ones_like(q))
    return slopes, [(batch.noisy, rest)], pull * params.coef


def _softmax_terms(
    task: Task, params: Params, samples: Samples, variances: Array, shares: Array
) -> _Terms:
    """With the whole Hessian k·(diag p − p·pᵀ), over several copies of the noise."""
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
    return scale_rows(labels.weights, task.loss.slope(k * clean, labels.targets)), rests, pull
