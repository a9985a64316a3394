"""Derivatives by settings with a value for each column or row, against differences in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from glm import Listed, targets

import noisyvr_jax as nv
from noisyvr_jax.solver.implicit import at_optimum

pytestmark = pytest.mark.usefixtures("x64")

KEY, N, UNITS = jax.random.key(0), 25, np.array([2, 0.01, 100])
_rng = np.random.default_rng(0)
UNIT = _rng.exponential(size=(N, 3)) * (_rng.random((N, 3)) < 0.8)


def case(loss, kind, outputs=()):
    """The inputs, and the function from them to `Problem`'s arguments. One bound is pressed on."""
    rng = np.random.default_rng(1)
    z = (UNIT - 0.8) @ [0.9, -0.8, 0.7]
    z = z[:, None] + rng.normal(size=(N, *outputs)) / 4 if outputs else z
    family = loss if isinstance(loss, type) else None
    inputs = {
        "y": targets(family(1.4) if family else loss, z, rng),
        "l2": np.array([0.02, 0, 0.01]) * UNITS**2,
        "l1": np.array([0, 0.002, 0.001]) * UNITS,
        "upper": np.array([0.05, 9, 9]) / UNITS,
        "offset": rng.normal(size=N) / 4,
        "level": np.array([0.3, 0.2, 0]) * (1 if kind is nv.Dropout else UNITS),
        "setting": np.float64(1.4),
        "w": rng.uniform(0.5, 2, N),
        "X": UNIT * UNITS,
    }

    def arguments(x):
        return {
            "X": x["X"],
            "y": x["y"],
            "loss": family(x["setting"]) if family else loss,
            "noise": kind and kind(x["level"]),
            "l2": x["l2"],
            "penalty": nv.L1(x["l1"]),
            "bounds": (None, x["upper"]),
            "offset": x["offset"],
            "sample_weight": x["w"],
            "intercept": True,
        }

    return inputs, arguments


def changes_of(inputs, names):
    """Upwards, since a setting of zero has a derivative on that side only."""
    rng = np.random.default_rng(2)
    units = {"l2": UNITS**2 / 10, "l1": UNITS / 100, "upper": 1 / UNITS, "X": UNITS}
    units["level"] = inputs["level"][1] / UNITS[1] * UNITS if inputs["level"][1] < 0.1 else 0.2
    return {k: rng.uniform(0.3, 1, np.shape(inputs[k])) * units.get(k, 1) for k in names}


def difference(function, inputs, name, change, h):
    at = [function(inputs | {name: inputs[name] + k * h * change}) for k in range(3)]
    return (4 * at[1] - at[2] - 3 * at[0]) / (2 * h)


def flat(params):
    return jnp.concatenate([(params.coef.T * UNITS).ravel(), params.intercept.ravel()])


@pytest.mark.parametrize(
    ("loss", "kind", "names", "mode", "sparse", "outputs"),
    [
        ("squared", nv.Dropout, "l2 l1 level upper offset", jax.jacrev, True, ()),
        ("logistic", nv.Dropout, "level upper offset", jax.jacrev, True, ()),
        ("poisson", nv.Poisson, "level upper offset y w X", jax.jacrev, False, ()),
        (nv.Tweedie, nv.Dropout, "level setting", jax.jacrev, True, (2,)),
        ("gamma", nv.Gaussian, "level l2 l1 upper offset y", jax.jacfwd, False, ()),
        (nv.Huber, nv.Gaussian, "level setting y", jax.jacrev, False, ()),
    ],
)
def test_derivatives_of_the_optimum(loss, kind, names, mode, sparse, outputs):
    inputs, arguments = case(loss, kind, outputs)
    changes = changes_of(inputs, names.split())

    def optimum(inputs):
        return nv.fit(nv.Problem(**arguments(inputs)), key=KEY, tol=None).params

    point = optimum(inputs)
    if loss is not nv.Huber:  # Gauss's nodes do not suit its kinks.
        assert Listed(**arguments(inputs)).gap(point) < 1e-9
    assert np.all(point.coef[0] == inputs["upper"][0]) and np.all(point.coef)

    def moved(steps):
        own = arguments(inputs | {k: inputs[k] + steps[k] * changes[k] for k in changes})
        own["X"] = sp.csr_array(own["X"]) if sparse else own["X"]
        return flat(at_optimum(nv.Problem(**own), point))

    found = jax.jit(mode(moved))(dict.fromkeys(changes, 0.0))
    for name, change in changes.items():
        expected = difference(lambda x: flat(optimum(x)), inputs, name, change, 2e-3)
        np.testing.assert_allclose(found[name], expected, atol=3e-3 * abs(expected).max())


@pytest.mark.parametrize(
    ("loss", "kind"),
    [(nv.Tweedie, nv.Poisson), ("logistic", nv.Poisson), ("logistic", nv.Gaussian)],
)
def test_derivatives_of_the_objective(loss, kind):
    inputs, arguments = case(loss, kind)
    inputs["level"] = inputs["level"] * [1, 0, 1] + UNITS * [0, 0, 0.5]
    changes = changes_of(inputs, ["level", "offset", "l2", "l1", "setting"])
    changes["level"] = UNITS * [0.1, 0, 0.2]
    params = nv.Params(np.array([0.04, -0.5, 0.3]) / UNITS, np.float64(0.1))

    def objective(own):
        return nv.Problem(**arguments(inputs | own)).objective(params)

    found = jax.jit(jax.grad(objective))({k: inputs[k] for k in changes})
    for name, change in changes.items():
        expected = difference(lambda x: Listed(**arguments(x))(params), inputs, name, change, 1e-4)
        assert np.sum(found[name] * change) == pytest.approx(expected, rel=1e-4, abs=1e-9), name


def test_grad_through_fit_gives_thousands_of_derivatives_at_once():
    rng, n, d = np.random.default_rng(0), 150, 2000
    X = sp.random_array((n, d), density=0.02, rng=rng, format="csr")
    y, aim = rng.normal(size=n), rng.normal(size=d)
    l2, p = rng.uniform(0.01, 0.1, d), rng.uniform(0, 0.5, d) * (rng.random(d) < 0.8)

    def score(l2, p):
        problem = nv.Problem(X, y, loss="squared", noise=nv.Dropout(p), l2=l2)
        return aim @ nv.fit(problem, key=KEY).params.coef

    by_l2, by_p = jax.grad(score, (0, 1))(l2, p)
    squares = (X * X).sum(axis=0) / n
    hessian = (X.T @ X).toarray() / n + np.diag(l2 + squares * p / (1 - p))
    expected = -np.linalg.solve(hessian, np.c_[aim, X.T @ y / n]).prod(axis=1)
    np.testing.assert_allclose(by_l2, expected, atol=1e-4 * abs(expected).max())
    expected *= squares / (1 - p) ** 2
    np.testing.assert_allclose(by_p, expected, atol=1e-4 * abs(expected).max())
