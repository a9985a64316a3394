"""Float32 holds up in very long runs. The tests start from a late state, and do not wait."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from tiny_problems import FORMATS, KEY, signs, targets, well_posed

import noisyvr_jax as nv

# No row has an entry in the last column, so only the regulariser can move its coefficient.
X = np.column_stack([well_posed(), np.zeros(60)])
(N, D), Y = X.shape, signs(X)
LATE = 10**8 // N * N


def at_step(result, step, **changes):
    counts = {"step": jnp.int32(step), "epoch": jnp.int32(step // N)}
    return result._replace(state=result.state._replace(**counts, **changes))


def with_last_coef(params, value):
    return params._replace(coef=params.coef.at[-1].set(value))


@pytest.mark.parametrize(
    ("method", "form", "backend"),
    [("ssaga", "csr", "auto"), ("ssag", "dense", "auto"), ("ssag", "dense", "jax")],
)
def test_a_tiny_l2_still_shrinks(method, form, backend):
    assert np.float32(1 - 0.5 * 1e-8) == 1
    problem = nv.Problem(FORMATS[form](X), Y, noise=nv.Dropout(0.3), l2=1e-8)
    settings = {"key": KEY, "learning_rate": 0.5, "batch_size": 1, "backend": backend}
    late = at_step(nv.fit(problem, method, epochs=1, **settings), LATE)
    late = late._replace(last_params=with_last_coef(late.last_params, 1.0))
    result = nv.fit(problem, method, epochs=2000, resume=late, **settings)
    shrinkage = 1 - (1 - 0.5 * 1e-8) ** (2000 * N)
    assert 1 - float(result.params.coef[-1]) == pytest.approx(shrinkage, rel=0.15)


def test_a_tiny_l2_sets_the_optimum_of_the_defaults():
    """In a column this small, the regulariser is stronger than the data."""
    rows, y = X * np.array([1e-4, 1, 1, 1, 1, 1, 1]), targets(X)
    problem = nv.Problem(FORMATS["csr"](rows), y, loss="squared", noise=nv.Dropout(0.3), l2=1e-8)
    ridge = np.diag(1e-8 + 0.3 / 0.7 * np.mean(rows**2, axis=0))
    optimum = np.linalg.solve(rows.T @ rows / N + ridge, rows.T @ y / N)
    late = at_step(nv.fit(problem, key=KEY, epochs=1), LATE)
    result = nv.fit(problem, key=KEY, epochs=300, resume=late)
    np.testing.assert_allclose(result.params.coef, optimum, rtol=1e-3)


@pytest.mark.parametrize(
    ("optimizer", "form", "total_weight"),
    [
        (nv.sgd(nv.inverse_time(10.0, 50.0)), "csr", lambda t: 50 * t + t * (t - 1) / 2),
        (optax.sgd(0.01), "dense", lambda t: t),
    ],
    ids=["growing_weights", "chain"],
)
def test_the_average_still_moves_after_1e8_steps(optimizer, form, total_weight):
    problem = nv.Problem(FORMATS[form](X), Y, noise=nv.Dropout(0.3))
    settings = {"key": KEY, "average": True, "batch_size": 1}
    early = nv.fit(problem, optimizer, epochs=1, **settings)

    # The iterate stays 2⁻⁶ above the average, which an epoch moves by a sixth of its last digit.
    average = early.state.average
    average = average._replace(average=with_last_coef(average.average, 1.0))
    weight = early.state.weight * (total_weight(LATE) / total_weight(N))
    late = at_step(early, LATE, average=average, weight=weight)
    late = late._replace(last_params=with_last_coef(late.last_params, 1 + 2**-6))

    result = nv.fit(problem, optimizer, epochs=5000, resume=late, **settings)
    share = 1 - total_weight(LATE) / total_weight(LATE + 5000 * N)
    assert float(result.params.coef[-1]) - 1 == pytest.approx(share * 2**-6, rel=0.01)


@pytest.mark.parametrize(("method", "form"), [("ssaga", "csr"), ("taylor_saga", "dense")])
def test_m_returns_to_the_mean_of_the_table(method, form):
    problem = nv.Problem(FORMATS[form](X), Y, noise=nv.Dropout(0.3), l2=1e-8)
    settings = {"key": KEY, "learning_rate": 0.5, "batch_size": 1}
    early = nv.fit(problem, method, epochs=1, **settings)
    state = early.state.optimizer
    drifted = state._replace(m=nv.Params(state.m.coef * 1.01))
    late = at_step(early, LATE, optimizer=drifted)
    state = nv.fit(problem, method, epochs=2000, resume=late, **settings).state.optimizer
    exact = (Y * np.asarray(state.a, np.float64)) @ X / N
    np.testing.assert_allclose(state.m.coef, exact, rtol=0, atol=1e-7)


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_ssags_running_mean_does_not_decay_after_1e8_steps(backend):
    """An epoch holds it as a sum, to which one more row would add nothing."""
    rows = FORMATS["csr"](abs(X))
    problem = nv.Problem(rows, Y, noise=nv.Dropout(0.3), l2=1e-3)
    settings = {"key": KEY, "batch_size": 1, "backend": backend}
    early = nv.fit(problem, nv.ssag(0.01), epochs=1, **settings)
    mean = nv.Params(jnp.float32(Y @ abs(X) / N))
    state = early.state.optimizer._replace(count=jnp.int32(LATE), mean=mean)
    late = at_step(early, LATE, optimizer=state)
    state = nv.fit(problem, nv.ssag(0.01), epochs=2000, resume=late, **settings).state.optimizer
    np.testing.assert_allclose(state.mean.coef, mean.coef, rtol=2e-4)


def test_steps_past_int32_are_refused_at_once():
    problem = nv.Problem(FORMATS["csr"](X), Y, noise=nv.Dropout(0.3), l2=1e-8)
    settings = {"key": KEY, "learning_rate": 0.5, "batch_size": 1}
    with pytest.raises(ValueError, match="2,147,483,647"):
        nv.fit(problem, "ssaga", epochs=2**31 // N + 1, **settings)

    late = at_step(nv.fit(problem, "ssaga", epochs=1, **settings), 2**31 - 2 - N)
    last = nv.fit(problem, "ssaga", epochs=1, resume=late, **settings)
    assert last.state.step == 2**31 - 2 and not last.diverged
    with pytest.raises(ValueError, match="2,147,483,647"):
        nv.fit(problem, "ssaga", epochs=1, resume=last, **settings)
