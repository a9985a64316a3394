"""What every transformation promises, wherever optax or JAX puts it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import noisyvr_jax as nv

N, D, BATCH, STEPS = 5, 3, 2, 3
RATE = 0.25
MEAN = {"u": np.full(D, 0.5), "v": np.full((), -0.5)}
TAYLOR_SCALARS = ("smoothed_slopes", "curvatures", "score_noise")

FACTORIES = {
    "sgd": (nv.sgd, {"learning_rate": RATE}),
    "scale_by_ssag": (nv.scale_by_ssag, {"feature_mean": MEAN, "beta": 0.5}),
    "ssag": (nv.ssag, {"learning_rate": nv.inverse_time(1, 3)}),
    "scale_by_ssaga": (nv.scale_by_ssaga, {"num_samples": N}),
    "ssaga": (nv.ssaga, {"learning_rate": RATE, "num_samples": N, "num_outputs": 1}),
    "scale_by_taylor_saga": (nv.scale_by_taylor_saga, {"num_samples": N}),
    "taylor_saga": (nv.taylor_saga, {"learning_rate": RATE, "num_samples": N}),
    "smiso": (nv.smiso, {"learning_rate": RATE, "num_samples": N, "l2": 2, "penalty": nv.L1(0.01)}),
    "proximal": (nv.proximal, {"penalty": nv.L1(0.5), "learning_rate": RATE}),
    "average_iterates": (nv.average_iterates, {"gamma": 2.0, "start": 1}),
}
every_transformation = pytest.mark.parametrize("name", FACTORIES)


def make(name, **changes):
    factory, arguments = FACTORIES[name]
    return factory(**arguments | changes)


@pytest.fixture(autouse=True)
def strict_ranks():
    with jax.numpy_rank_promotion("raise"):
        yield


def make_inputs(dtype=np.float32, extras_dtype=np.float32, seed=0):
    """Parameters, and each step's gradient and keywords."""
    rng = np.random.default_rng(seed)

    def tree(dtype, *lead):
        shapes = {"u": (*lead, D), "v": lead}
        return {key: rng.normal(size=shape).astype(dtype) for key, shape in shapes.items()}

    extras = {
        "features": tree(extras_dtype, STEPS, BATCH),
        "mean_features": tree(extras_dtype, STEPS, BATCH),
        "slopes": rng.normal(size=(STEPS, BATCH)).astype(extras_dtype),
        "indices": rng.integers(2, size=(STEPS, BATCH)),
        "unknown": np.zeros(STEPS),
    }
    params, grads = tree(dtype), tree(dtype, STEPS)
    for name in TAYLOR_SCALARS:
        extras[name] = rng.normal(size=(STEPS, BATCH)).astype(extras_dtype)
    return params, (grads, extras | {"variances": tree(extras_dtype, STEPS, BATCH)})


def step(opt, carry, inputs):
    (params, state), (grads, extras) = carry, inputs
    updates, state = opt.update(grads, state, params, **extras)
    return (optax.apply_updates(params, updates), state), updates


def scan(opt, params, inputs):
    return jax.lax.scan(functools.partial(step, opt), (params, opt.init(params)), inputs)


def pick(tree, k):
    return jax.tree.map(lambda x: x[k], tree)


def assert_trees_close(actual, expected):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)


@every_transformation
def test_eager_jit_scan_and_vmap_agree(name):
    opt, runs = make(name), [make_inputs(seed=seed) for seed in (0, 1)]
    assert isinstance(opt, optax.GradientTransformationExtraArgs)
    stacked = jax.tree.map(lambda *xs: np.stack(xs), *runs)
    together, _ = jax.jit(jax.vmap(functools.partial(scan, opt)))(*stacked)
    eager = functools.partial(step, opt)
    for k, advance in enumerate([eager, jax.jit(eager)]):
        params, inputs = runs[k]
        carry = params, opt.init(params)
        for t in range(STEPS):
            carry, _ = advance(carry, pick(inputs, t))
        assert_trees_close(carry, pick(together, k))


@every_transformation
def test_map_params_finds_what_is_shaped_like_the_parameters(name):
    opt = optax.chain(make(name), optax.trace(0.5))
    opt = nv.lazy(opt) if name == "ssaga" else opt
    state = opt.init(make_inputs()[0])
    marked = optax.tree.map_params(opt, lambda _: "own", state, transform_non_params=lambda _: "")
    paths = jax.tree.leaves_with_path(marked)
    assert len(paths) == len(jax.tree.leaves(state))
    assert all(bool(x) == (getattr(path[-1], "key", None) in MEAN) for path, x in paths)


@every_transformation
def test_wrappers_change_nothing(name):
    factory, arguments = FACTORIES[name]
    static = {"num_samples", "num_outputs"} & set(arguments)
    whole = {
        "bare": make(name),
        "chain": optax.chain(optax.identity(), make(name)),
        "named_chain": optax.named_chain(("a", make(name)), ("b", optax.identity())),
        "inject_hyperparams": optax.inject_hyperparams(factory, static_args=static)(**arguments),
    }
    partial = {
        "masked": optax.masked(make(name), {"u": True, "v": False}),
        "partition": optax.partition({0: make(name), 1: optax.identity()}, {"u": 0, "v": 1}),
    }
    alone = make(name, feature_mean=MEAN["u"]) if "feature_mean" in arguments else make(name)

    @jax.jit
    def run(params, inputs):
        only_u = jax.tree.map(
            lambda x: x["u"] if isinstance(x, dict) else x,
            (params, inputs),
            is_leaf=lambda x: isinstance(x, dict) and "u" in x,
        )
        updates = {key: scan(opt, params, inputs)[1] for key, opt in (whole | partial).items()}
        return updates, scan(alone, *only_u)[1]

    params, inputs = make_inputs()
    updates, expected_u = run(params, inputs)
    for key in whole:
        assert_trees_close(updates[key], updates["bare"])
    for key in partial:
        assert_trees_close(updates[key], {"u": expected_u, "v": inputs[0]["v"]})


@every_transformation
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
def test_dtypes_never_drift(name, dtype, x64):
    opt, (params, inputs) = make(name), make_inputs(dtype, extras_dtype=np.float64)
    state = jax.eval_shape(opt.init, params)
    (_, after), updates = jax.eval_shape(
        functools.partial(step, opt), (params, state), pick(inputs, 0)
    )

    def types(tree):
        return [(x.shape, x.dtype, x.weak_type) for x in jax.tree.leaves(tree)]

    assert types(after) == types(state)
    assert {x.dtype for x in jax.tree.leaves(updates)} == {np.dtype(dtype)}


@every_transformation
def test_the_largest_count_breaks_nothing(name):
    opt, (params, inputs) = make(name), make_inputs()

    def is_count(x):
        return x.dtype == jnp.int32

    late = jax.tree.map(lambda x: x + (2**31 - 2) if is_count(x) else x, opt.init(params))
    (params, state), _ = jax.lax.scan(functools.partial(step, opt), (params, late), inputs)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((params, state)))
    assert all(x == 2**31 - 1 for x in jax.tree.leaves(state) if is_count(x))


def test_inverse_time_at_both_ends():
    schedule = nv.inverse_time(c=6.0, gamma=2.0, constant_steps=3)
    counts = jnp.array([0, 3, 4, 2**31 - 1])
    np.testing.assert_allclose(schedule(counts), [2, 2, 1.5, 6 / 2**31], rtol=1e-6)
    assert nv.inverse_time(6.0, 2.0, 10**12)(counts).tolist() == [2.0] * 4


@pytest.mark.parametrize("gamma", [None, 1e5])
def test_a_float32_average_still_moves_after_1e8_steps(gamma):
    opt, steps = nv.average_iterates(gamma), 100_000
    state = opt.init(jnp.ones(1))._replace(count=jnp.int32(10**8))
    state = jax.lax.fori_loop(0, steps, lambda _, s: opt.update(0, s, jnp.full(1, 2.0))[1], state)
    weight = (lambda t: t) if gamma is None else (lambda t: t * (2 * gamma + t - 1))
    moved = 1 - weight(10**8) / weight(10**8 + steps)
    np.testing.assert_allclose(nv.averaged_params(state) - 1, moved, rtol=1e-3)


def test_an_average_may_start_beyond_the_largest_count():
    opt = nv.average_iterates(start=10**12)
    _, state = opt.update(0, opt.init(jnp.zeros(1)), jnp.ones(1))
    assert nv.averaged_params(state).tolist() == [1.0]


@pytest.mark.parametrize("name", ["scale_by_ssag", "ssag", "ssaga", "smiso"])
def test_a_nan_slope_never_reaches_the_state_under_apply_if_finite(name):
    params, inputs = make_inputs()
    inputs[1]["slopes"][1, -1] = np.nan
    carry, _ = scan(optax.apply_if_finite(make(name), 5), params, inputs)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(carry))


def test_multi_steps_after_ssaga_lets_every_micro_batch_reach_the_table():
    params, inputs = make_inputs()
    accumulate = optax.MultiSteps(optax.sgd(RATE), STEPS).gradient_transformation()
    (_, (state, _)), updates = scan(optax.chain(nv.scale_by_ssaga(N), accumulate), params, inputs)
    (_, expected), directions = scan(nv.scale_by_ssaga(N), params, inputs)
    assert_trees_close(state, expected)
    assert_trees_close(pick(updates, -1), jax.tree.map(lambda v: -RATE * v.mean(0), directions))


def update_once(name, **changes):
    opt, (params, inputs) = make(name), make_inputs()
    grads, extras = pick(inputs, 0)
    keywords = {"params": params} | extras | changes
    return opt.update(grads, opt.init(params), **keywords)


@pytest.mark.parametrize(
    ("name", "keyword"),
    [
        *(("ssag", keyword) for keyword in ("features", "slopes")),
        *(("ssaga", keyword) for keyword in ("features", "mean_features", "slopes", "indices")),
        *(("smiso", keyword) for keyword in ("params", "features", "slopes", "indices")),
        *(("taylor_saga", keyword) for keyword in ("params", "variances", *TAYLOR_SCALARS)),
        ("proximal", "params"),
        ("average_iterates", "params"),
    ],
)
def test_a_missing_keyword_is_named(name, keyword):
    with pytest.raises(TypeError, match=f"`{keyword}`"):
        update_once(name, **{keyword: None})


@pytest.mark.parametrize("name", ["ssaga", "smiso"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"indices": np.array([0, N])}, "must lie in"),
        ({"indices": np.array([0, -1])}, "must lie in"),
        ({"indices": np.array([0])}, "shape"),
        ({"indices": np.array([0.0, 1.0])}, "integers"),
        ({"slopes": np.float32(1)}, "slopes"),
        ({"slopes": np.ones((BATCH, 4))}, "slopes"),
        ({"features": {"u": np.ones((BATCH, 1)), "v": np.ones(BATCH)}}, "do not fit"),
        ({"features": np.ones((BATCH, D))}, "structure"),
    ],
)
def test_bad_keywords_are_refused(name, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        update_once(name, **changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nv.ssag(0.1, beta=2.0), "beta"),
        (lambda: nv.ssag(0.1, np.ones(2)).init(np.ones(3)), "feature_mean"),
        (lambda: nv.ssaga(0.1, 0).init(np.ones(3)), "num_samples"),
        (lambda: nv.ssaga(0.1, 2.5).init(np.ones(3)), "num_samples"),
        (lambda: nv.ssaga(0.1, 2, num_outputs=0).init(np.ones(3)), "num_outputs"),
        (lambda: jax.jit(lambda n: nv.ssaga(0.1, n).init(np.ones(3)))(4), "static_args"),
        (lambda: nv.smiso(0.1, N, 0.0), "l2"),
        (lambda: nv.smiso(0.1, N, 1.0, penalty=abs), "prox"),
        (lambda: nv.smiso(0.1, N, 1.0).init(nv.Params(np.ones(3), np.ones(()))), "intercept"),
        (lambda: nv.smiso(0.1, 10**9, 1.0).init(np.ones(10**6)), "GiB"),
        (lambda: nv.proximal(abs, 0.1), "prox"),
        (lambda: nv.average_iterates(-1.0), "gamma"),
        (lambda: nv.average_iterates(np.inf), "gamma"),
        (lambda: nv.inverse_time(np.nan, 1.0), "`c`"),
        (lambda: nv.averaged_params(nv.sgd(0.1).init(np.ones(3))), "found 0"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
