"""Every training path lowers for CUDA and TPU. None is run there."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax import export
from jax.sharding import Mesh

import noisyvr_jax as nv

X = scipy.sparse.random(48, 20, 0.3, format="csr", random_state=0)
LABELS = np.arange(48) % 2
CHAIN = optax.chain(nv.scale_by_ssaga(48), optax.scale(-0.1), nv.average_iterates())

# The problem's arguments and fit's.
PATHS = {
    "auto": ({"intercept": True}, {"tol": 1e-3}),
    "ssaga": ({}, {"optimizer": "ssaga", "learning_rate": nv.inverse_time(10, 100)}),
    "ssag": ({}, {"optimizer": "ssag", "learning_rate": 0.1, "sampling": "uniform"}),
    "running mean": ({}, {"optimizer": nv.ssag(0.1)}),
    "sgd": ({"noise": nv.Gaussian(0.1)}, {"optimizer": "sgd"}),
    "smiso": ({}, {"optimizer": "smiso"}),
    "l1": ({"penalty": nv.L1(1e-3), "noise": nv.Poisson()}, {}),
    "projection": ({"penalty": nv.Projection(optax.projections.projection_l2_ball)}, {}),
    "softmax": ({"loss": "softmax", "intercept": True}, {}),
    "auc": ({"loss": "auc"}, {}),
    "chain": ({}, {"optimizer": CHAIN}),
}
# The paths take the formats and the batch sizes in turn. `benchmarks/sweeps` has all the triples.
CASES = [(name, k % 4 in (1, 2), (8, 1)[k % 2]) for k, name in enumerate(PATHS)]


def lowered(function, *arguments):
    exported = export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text and "xla_cpu" not in text
    return exported


@pytest.mark.parametrize(("name", "dense", "batch_size"), CASES)
def test_path_lowers(name, dense, batch_size):
    settings, arguments = PATHS[name]
    settings = {"noise": nv.Dropout(0.3), "l2": 1e-2} | settings
    problem = nv.Problem(X.toarray() if dense else X, LABELS, **settings)
    lowered(
        lambda key: (
            nv.fit(problem, key=key, batch_size=batch_size, backend="jax", **arguments).params.coef
        ),
        jax.random.key(0),
    )


def test_grid_lowers():
    problem = nv.Problem(X, LABELS, noise=nv.Dropout(0.3))
    key = jax.random.key(0)
    lowered(
        jax.vmap(lambda l2: nv.fit(problem.replace(l2=l2), key=key, backend="jax").params.coef),
        jnp.ones(3),
    )


def test_mesh_lowers():
    problem, mesh = nv.Problem(X, LABELS, l2=1e-2), Mesh(np.array(jax.devices()), ("data",))
    exported = lowered(
        lambda key: nv.fit(problem, key=key, mesh=mesh).params.coef, jax.random.key(0)
    )
    assert exported.nr_devices == 4


@pytest.mark.parametrize(
    ("name", "batch_size"), [(name, (1, 8)[k % 2]) for k, name in enumerate(PATHS)]
)
def test_on_a_gpu_a_step_has_no_loop_of_unknown_length(name, batch_size):
    settings, arguments = PATHS[name]
    problem = nv.Problem(X, LABELS, **{"noise": nv.Dropout(0.3), "l2": 1e-2} | settings)
    arguments = (
        {"epochs": 2, "batch_size": batch_size, "backend": "jax"} | arguments | {"tol": None}
    )
    program = jax.make_jaxpr(lambda key: nv.fit(problem, key=key, **arguments))(jax.random.key(0))

    def loops(jaxpr, around=()):
        for equation in jaxpr.eqns:
            params, here = equation.params, around
            if equation.primitive.name in ("while", "scan"):
                yield (here := (*around, params.get("length")))
            if params.get("branches_platforms"):  # The last branch serves all but the CPU.
                params = {"default": params["branches"][-1]}
            for inner in jax.tree.leaves(list(params.values())):
                if hasattr(inner, "eqns"):
                    yield from loops(inner, here)

    steps = 48 // batch_size
    in_steps = [x[x.index(steps) :] for x in loops(program) if steps in x]
    assert in_steps and not any(None in x for x in in_steps)
