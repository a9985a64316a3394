"""`fit` on several CPU devices and on two processes reaches the single-device optimum."""

import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scikit_models import logistic_regression

import noisyvr_jax as nv

ROWS, L2 = 203, 1e-2  # Neither two nor four devices divide the rows.
KEY = jax.random.key(0)
pytestmark = pytest.mark.skipif(jax.device_count() != 4, reason="it needs four devices")


def make_data(width=40):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(ROWS, width, 8 / width, format="csr", random_state=0)
    y = np.sign(X @ rng.normal(size=width) + 0.3 * rng.normal(size=ROWS))
    return X, y, rng.uniform(0.2, 1, ROWS) * np.linspace(1, 5, ROWS)


def optimum(X, y, weights):
    model = logistic_regression(L2 * weights.sum(), solver="newton-cholesky", tol=1e-12)
    return model.fit(X, y, sample_weight=weights)


def assert_optimal(params, model):
    np.testing.assert_allclose(params.coef, model.coef_[0], atol=2e-4)
    np.testing.assert_allclose(params.intercept, model.intercept_[0], atol=2e-4)


@pytest.fixture(scope="module")
def mesh():
    return jax.make_mesh((4,), ("data",))


@pytest.mark.parametrize(
    ("dense", "optimizer"),
    [
        (False, "auto"),
        (True, "auto"),
        (False, optax.chain(nv.scale_by_ssaga(ROWS), optax.scale(-0.3))),
    ],
)
def test_reaches_the_optimum_and_resumes(mesh, dense, optimizer):
    X, y, weights = make_data()
    problem = nv.Problem(
        X.toarray() if dense else X, y, l2=L2, intercept=True, sample_weight=weights
    )
    whole = nv.fit(problem, optimizer, key=KEY, epochs=150, mesh=mesh)
    assert_optimal(whole.params, optimum(X, y, weights))
    if optimizer == "auto":
        assert {shard.data.shape for shard in whole.state.optimizer.a.addressable_shards} == {(51,)}

    two = nv.fit(problem, optimizer, key=KEY, epochs=2, mesh=mesh)
    four = nv.fit(problem, optimizer, key=KEY, epochs=2, mesh=mesh, resume=two)
    straight = nv.fit(problem, optimizer, key=KEY, epochs=4, mesh=mesh)
    np.testing.assert_allclose(four.params.coef, straight.params.coef, atol=1e-5)


@pytest.mark.parametrize("name", ["ssag", "smiso"])
def test_each_method_nears_the_noisy_optimum_on_a_mesh_of_two_axes(name):
    """The tests around it take S-SAGA's steps. `benchmarks/sweeps` has every method."""
    X, y, _ = make_data()
    problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=L2)
    mesh = Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))
    result = nv.fit(problem, name, key=KEY, epochs=300, mesh=mesh)
    limit = 5e-4 if name == "sgd" else 2e-4  # SGD's gradients are the noisiest.
    assert problem.gap_bound(result.params) < limit < problem.gap_bound(problem.init_params()) / 40


def test_stops_on_tol_with_l1_inside_set_mesh(mesh):
    X, y, _ = make_data()
    with jax.set_mesh(mesh):
        problem = nv.Problem(X, y, l2=L2, penalty=nv.L1(5e-3))
        result = nv.fit(
            problem, key=KEY, epochs=300, tol=1e-6, mesh=mesh, monitor=problem.objective
        )
        assert problem.gap_bound(result.params) <= 1e-6
    assert result.converged and result.epochs_run < 300
    assert 0 < np.count_nonzero(result.params.coef) < 40


def test_jit_and_vmap_trace_a_sharded_fit(mesh):
    X, y, weights = make_data()
    problem = nv.Problem(X, y, intercept=True, sample_weight=weights)

    def solve(problem, l2):
        return nv.fit(problem.replace(l2=l2), key=KEY, epochs=150, mesh=mesh).params

    grid = jax.jit(jax.vmap(solve, (None, 0)))(problem, jnp.array([L2, 0.1]))
    assert_optimal(jax.tree.map(lambda x: x[0], grid), optimum(X, y, weights))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_devices_whose_copies_differ_take_the_same_branches(mesh, wrap):
    """A GPU's scatter adds in any order, so copies drift apart. Here they are far apart."""
    X, y, _ = make_data()
    problem = nv.Problem(X, y, l2=L2, penalty=nv.L1(5e-3))
    best = np.asarray(nv.fit(problem, key=KEY).params.coef)
    copies = [jax.device_put(best * (1 - k), x) for k, x in enumerate(mesh.devices.flat)]
    whole = NamedSharding(mesh, PartitionSpec())
    start = nv.Params(jax.make_array_from_single_device_arrays(best.shape, whole, copies))
    result = wrap(lambda x: nv.fit(problem, "newton", key=KEY, init=x, mesh=mesh))(start)
    assert result.converged
    for copy in result.params.coef.addressable_shards:
        np.testing.assert_allclose(copy.data, best, atol=2e-3)


def test_a_sparse_step_exchanges_entries_and_not_columns(mesh):
    width = 5003
    X, y, _ = make_data(width)
    problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=L2)
    traced = jax.make_jaxpr(lambda key: nv.fit(problem, key=key, epochs=6, mesh=mesh).params)(KEY)

    def exchanged(jaxpr, inside=()):
        for equation in jaxpr.eqns:
            if re.match("psum|all_gather|pmax", equation.primitive.name):
                yield from ((inside, x.aval.size) for x in equation.outvars)
            for inner in jax.tree.leaves(list(equation.params.values())):
                if hasattr(inner, "eqns"):
                    yield from exchanged(inner, (*inside, equation.primitive.name))

    in_steps = [size for loops, size in exchanged(traced) if "scan" in loops]
    assert 8 <= max(in_steps) < width / 10


@pytest.mark.parametrize(("how", "backend"), [("jit", "jax"), ("shard_map", "auto")])
def test_a_grid_can_be_sharded(how, backend):
    X, y, _ = make_data()
    problem = nv.Problem(X, y, noise=nv.Dropout(0.3))
    mesh, split = Mesh(np.array(jax.devices()), ("grid",)), PartitionSpec("grid")
    l2s = jnp.logspace(-3, -1, 8)

    def solve(l2):
        return nv.fit(problem.replace(l2=l2), key=KEY, epochs=3, backend=backend).params.coef

    grid = jax.vmap(solve)
    if how == "shard_map":
        grid = jax.shard_map(grid, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    coefs = jax.jit(grid)(jax.device_put(l2s, NamedSharding(mesh, split)))
    assert coefs.addressable_shards[0].data.shape == (2, 40)
    np.testing.assert_allclose(np.asarray(coefs)[5], solve(l2s[5]), atol=1e-5)


@pytest.mark.parametrize("how", ["jit", "shard_map"])
def test_a_grid_of_default_fits_can_be_sharded(how):
    problem = nv.Problem(*make_data()[:2], noise=nv.Dropout(0.3))
    mesh, split = Mesh(np.array(jax.devices()), ("grid",)), PartitionSpec("grid")

    def solve(l2):
        return nv.fit(problem.replace(l2=l2), key=KEY).params.coef

    grid, l2s = jax.vmap(solve), np.float32(np.logspace(-3, -1, 8))
    if how == "shard_map":
        grid = jax.shard_map(grid, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    coefs = jax.jit(grid)(jax.device_put(l2s, NamedSharding(mesh, split)))
    np.testing.assert_allclose(coefs, [solve(l2) for l2 in l2s], atol=1e-5)


def test_refusals(mesh):
    X, y, _ = make_data()
    with pytest.raises(ValueError, match="AUC"):
        nv.fit(nv.Problem(X, y, loss="auc"), key=KEY, mesh=mesh)
    with pytest.raises(ValueError, match="too few rows"):
        nv.fit(nv.Problem(np.eye(2), [0, 1]), key=KEY, mesh=mesh)
    with pytest.raises(ValueError, match="do not divide"):
        nv.fit(nv.Problem(X, y), key=KEY, mesh=mesh, batch_size=6)
    with pytest.raises(TypeError, match="Mesh"):
        nv.fit(nv.Problem(X, y), key=KEY, mesh=jax.devices())


WORKER = """
import sys, jax, numpy as np, scipy.sparse
import noisyvr_jax as nv

folder, port, rank = sys.argv[1], sys.argv[2], int(sys.argv[3])
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
own = np.load(f"{folder}/rows{rank}.npz")
X = scipy.sparse.csr_matrix(own["X"])
# Transposed, so that a process's devices are not neighbours.
mesh = jax.sharding.Mesh(np.array(jax.devices()).reshape(2, 2).T, ("a", "b"))
problem = nv.Problem(X, own["y"], l2=1e-2, intercept=True, sample_weight=own["weights"])
result = nv.fit(problem, key=jax.random.key(0), epochs=100, batch_size=32, mesh=mesh)
assert nv.fit(problem, key=jax.random.key(0), mesh=mesh).converged
np.savez(f"{folder}/params{rank}.npz", **result.params._asdict())
try:
    nv.fit(nv.Problem(X[:, rank:], own["y"]), key=jax.random.key(0), mesh=mesh)
except ValueError as error:
    print(error)
"""


def test_two_processes_each_with_their_own_rows(tmp_path):
    X, y, weights = make_data()
    for rank, own in enumerate([slice(0, 77), slice(77, None)]):
        np.savez(tmp_path / f"rows{rank}.npz", X=X[own].toarray(), y=y[own], weights=weights[own])
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    # gRPC would send even loopback traffic through a proxy.
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env |= {"XLA_FLAGS": "", "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)  # With it, several processes can hang.
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, tmp_path, port, str(rank)],
            env=env,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    for rank, output in enumerate(outputs):
        assert_optimal(nv.Params(**np.load(tmp_path / f"params{rank}.npz")), optimum(X, y, weights))
        assert "different widths, [40, 39]" in output
