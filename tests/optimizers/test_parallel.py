"""A loop over four devices takes the steps that one device takes on all of their rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import noisyvr_jax as nv

N, D, DEVICES, BATCH, STEPS, L2, KEY = 24, 6, 4, 2, 400, 0.1, jax.random.key(0)
RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(N, D)) * (RNG.random((N, D)) < np.linspace(0.1, 1, D)) / 2)
Y = np.float32(X @ RNG.normal(size=D) + RNG.normal(size=N))
ROWS = RNG.integers(N, size=(STEPS, DEVICES * BATCH))  # Devices often draw the same row.
DENSE = nv.Problem(X, Y, loss="squared", l2=L2)
SPARSE = DENSE.replace(X=scipy.sparse.csr_array(X))
RIDGE = np.linalg.solve(X.T @ X / N + L2 * np.eye(D), X.T @ Y / N)

METHODS = {
    "ssaga": lambda **axis: nv.ssaga(0.5, N, **axis),
    "ssag": lambda **axis: nv.ssag(0.1, **axis),
    "taylor_saga": lambda **axis: nv.taylor_saga(0.5, N, **axis),
    "smiso": lambda **axis: nv.smiso(0.3, N, L2, **axis),
    "scale_by_ssag": lambda **axis: optax.chain(
        nv.scale_by_ssag(DENSE.feature_mean, **axis), optax.adagrad(0.1)
    ),
    "scale_by_taylor_saga": lambda **axis: optax.chain(
        nv.scale_by_taylor_saga(N, **axis), optax.sgd(0.5)
    ),
    "adaptive": lambda **axis: optax.chain(
        nv.scale_by_ssaga(N, **axis),
        nv.adaptive_steps(DENSE.replace(y=Y > 0, loss="logistic"), batch_size=8, **axis),
    ),
}


def train(problem, opt, rows, axis_name=None, lazy=False):
    chances = problem.touch_chances(rows.shape[1]) if lazy else None

    def step(carry, rows):
        params, state = carry
        grads, extras = problem.sample_grad(params, KEY, indices=rows, touch_chances=chances)
        if axis_name and not lazy:
            grads = jax.lax.pmean(grads, axis_name)
        updates, state = opt.update(grads, state, params, **extras)
        return (nv.apply_lazy_updates(params, updates), state), None

    params = problem.init_params()
    return jax.lax.scan(step, (params, opt.init(params)), rows)[0]


def by_pmap(run):
    copies = jax.pmap(run, "rows", in_axes=1)(ROWS.reshape(STEPS, DEVICES, BATCH))
    copies = jax.device_get(copies)
    assert all((x == x[0]).all() for x in jax.tree.leaves(copies))
    return jax.tree.map(lambda x: x[0], copies)


def by_shard_map(run):
    """It checks for itself that the result is the same on every device."""
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:DEVICES]), ("rows",))
    return jax.jit(jax.shard_map(run, mesh=mesh, in_specs=P(None, "rows"), out_specs=P()))(ROWS)


def assert_trees_close(actual, expected):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "rows", "spread"),
    [
        ("ssaga", "dense", by_pmap),
        ("ssag", "sparse", by_shard_map),
        ("ssaga", "sparse", by_shard_map),
        ("ssag", "dense", by_pmap),
        ("taylor_saga", "sparse", by_pmap),
        ("smiso", "dense", by_shard_map),
        ("scale_by_ssag", "dense", by_shard_map),
        ("scale_by_taylor_saga", "dense", by_shard_map),
        ("adaptive", "sparse", by_shard_map),
    ],
)
def test_devices_take_the_joint_step(name, rows, spread):
    problem, make = {"dense": DENSE, "sparse": SPARSE}[rows], METHODS[name]
    found = spread(functools.partial(train, problem, make(axis_name="rows"), axis_name="rows"))
    assert_trees_close(found, train(problem, make(), ROWS))
    if name in ("ssaga", "taylor_saga", "smiso"):
        np.testing.assert_allclose(found[0].coef, RIDGE, atol=1e-4)


@pytest.mark.parametrize("spread", [by_shard_map, by_pmap])
def test_a_lazy_chain_takes_the_joint_step(spread):
    chain = optax.chain(nv.scale_by_ssag(), optax.adagrad(0.1), nv.average_iterates())
    opt = nv.lazy(chain, axis_name="rows")
    params, state = spread(functools.partial(train, SPARSE, opt, axis_name="rows", lazy=True))
    expected, alone = train(SPARSE, nv.lazy(chain), ROWS, lazy=True)
    assert_trees_close((params, state.inner_state), (expected, alone.inner_state))


def test_each_device_may_draw_its_own_noise_from_its_own_shard():
    """Taylor steps leave no variance here, so the answer is that of a ridge with more weight."""
    size, opt = N // DEVICES, nv.taylor_saga(0.3, N, axis_name="rows")

    def run(rows, targets, key):
        shard = nv.Problem(rows, targets, loss="squared", noise=nv.Dropout(0.2), l2=L2)

        def step(carry, key):
            grads, extras = shard.sample_grad(carry[0], key, BATCH)
            extras["indices"] += size * jax.lax.axis_index("rows")
            updates, state = opt.update(grads, carry[1], carry[0], **extras)
            return (optax.apply_updates(carry[0], updates), state), None

        zeros = shard.init_params()
        return jax.lax.scan(step, (zeros, opt.init(zeros)), jax.random.split(key, STEPS))[0][0]

    shards = X.reshape(DEVICES, size, D), Y.reshape(DEVICES, size)
    found = jax.pmap(run, "rows")(*shards, jax.random.split(KEY, DEVICES)).coef
    hessian = X.T @ X / N + np.diag(L2 + (X**2).mean(axis=0) / 4)
    np.testing.assert_allclose(found, [np.linalg.solve(hessian, X.T @ Y / N)] * DEVICES, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("ssaga", AxisType.Explicit),
        ("ssaga", AxisType.Auto),
        ("ssag", AxisType.Auto),
        ("ssag", AxisType.Explicit),
        ("smiso", AxisType.Explicit),
    ],
)
def test_a_sharded_jit_needs_no_axis_name(name, kind):
    opt = METHODS[name]()

    @jax.jit
    def run(*batches):
        def step(carry, batch):
            (params, state), (x, y, rows) = carry, batch
            grads, extras = nv.linear_grad(
                params, x, y, loss="squared", l2=L2, indices=rows, mean_features=x
            )
            updates, state = opt.update(grads, state, params, **extras)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, (jnp.zeros(D), opt.init(jnp.zeros(D))), batches)[0]

    mesh = jax.make_mesh((DEVICES,), ("rows",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        found = run(*jax.device_put((X[ROWS], Y[ROWS], ROWS), NamedSharding(mesh, P(None, "rows"))))
    assert_trees_close(found, train(DENSE, opt, ROWS))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_jit_may_give_sample_grad_its_rows(kind):
    opt, mesh = nv.lazy(nv.ssaga(0.5, N)), jax.make_mesh((DEVICES,), ("rows",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        rows = jax.device_put(ROWS, NamedSharding(mesh, P(None, "rows")))
        params, _ = jax.jit(functools.partial(train, SPARSE, opt, lazy=True))(rows)
    np.testing.assert_allclose(params.coef, RIDGE, atol=1e-4)


def test_an_axis_name_in_the_wrong_place_is_refused():
    with pytest.raises(ValueError, match="to `lazy` itself"):
        nv.lazy(nv.ssaga(0.1, N, axis_name="rows")).init(SPARSE.init_params())
    for opt in (nv.ssaga(0.1, N, axis_name="rows"), nv.lazy(optax.sgd(0.1), axis_name="rows")):
        with pytest.raises(ValueError, match="`mesh`"):
            nv.fit(SPARSE, opt, key=KEY)


def test_a_mean_of_sparse_gradients_is_refused():
    opt, params = nv.lazy(optax.sgd(0.1)), SPARSE.init_params()
    chances = SPARSE.touch_chances(BATCH)

    def step(key):
        grads, extras = SPARSE.sample_grad(params, key, BATCH, touch_chances=chances)
        return opt.update(jax.lax.pmean(grads, "rows"), opt.init(params), params, **extras)

    with pytest.raises(TypeError, match="axis_name"):
        jax.eval_shape(jax.vmap(step, axis_name="rows"), jax.random.split(KEY, DEVICES))
