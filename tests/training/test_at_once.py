"""With an exact objective nothing is compiled, and the host agrees with every other way to run."""

import itertools
import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.experimental import sparse
from sklearn.exceptions import ConvergenceWarning
from tiny_problems import FORMATS, KEY, assert_close, labels, signs, weights, well_posed

import noisyvr_jax as nv
from noisyvr_jax import __main__ as command
from noisyvr_jax import estimators
from noisyvr_jax.solver import newton
from noisyvr_jax.solver.criteria import Verdict
from noisyvr_jax.training import precision
from noisyvr_jax.training.result import Outcome

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X = well_posed(61, 7)  # No other test compiles for this shape.
NOISES = [nv.Dropout(0.3), nv.Gaussian(0.2), nv.Poisson(0.1)]
EXACT = [
    *itertools.product(["logistic", "squared"], [None, *NOISES]),
    *itertools.product(["softmax", "squared_hinge", "smooth_hinge"], [None]),
    *itertools.product(["logistic", "squared", "softmax", "smooth_hinge"], [nv.Views()]),
]


def problem_of(loss, noise, form="dense", **settings):
    rows = FORMATS[form](X)
    if isinstance(noise, nv.Views):
        rows = np.stack([X, 0.8 * X, X**2], axis=1).astype(np.float16)
    return nv.Problem(rows, labels(X, loss), loss=loss, noise=noise, **{"l2": 1e-3} | settings)


@pytest.mark.parametrize(("loss", "noise"), EXACT)
def test_the_default_call_compiles_nothing(compilations, loss, noise):
    full = {"intercept": True, "sample_weight": weights(X), "penalty": nv.L1(1e-3)}
    for form, settings, tol in itertools.product(FORMATS, [{}, full], [None, 1e-7]):
        problem = problem_of(loss, noise, form, **settings)
        result = nv.fit(problem, key=KEY, tol=tol)
        values = problem.objective(result.params), problem.objective(problem.init_params())
        bound = problem.gap_bound(result.params)
        again = nv.fit(problem.replace(l2=1e-2, sample_weight=weights(X)), key=KEY, resume=result)
        assert bool(result.converged) and bool(again.converged)
        assert float(values[0]) < float(values[1]) and float(bound) <= (tol or 1e-4)
        assert all(isinstance(x, jax.Array) for x in jax.tree.leaves((result, values, bound)))
    assert not compilations


@pytest.mark.parametrize("form", [jnp.asarray, sparse.BCOO.fromdense, sparse.BCSR.fromdense])
def test_jaxs_own_arrays_compile_nothing_more(compilations, form):
    rows, (y, level) = form(X), map(jnp.asarray, (signs(X), 0.1))
    compilations.clear()
    results = [
        nv.fit(nv.Problem(X, y, noise=nv.Dropout(level), l2=level, penalty=nv.L1(level)), key=KEY)
        for X in (rows, np.float32(X))
    ]
    assert not compilations
    assert_close(results[0].params, results[1].params, 1e-6)


def test_the_estimators_and_the_command_compile_nothing(compilations, tmp_path, capsys):
    y, noises = labels(X, "softmax"), [None, nv.Dropout(0.2)]
    models = [
        (estimators.NoisyClassifier(l1=1e-3, class_weight="balanced"), y),
        (estimators.NoisyClassifier(noise=nv.Dropout(0.3), tol=1e-8, warm_start=True), y > 0),
        (estimators.NoisyRegressor(noise=nv.Gaussian(0.1), l1=1e-3), np.c_[y, y**2]),
        (estimators.NoisyClassifierCV(l2s=3, noises=noises, cv=2), y > 0),
        (estimators.NoisyRegressorCV(l2s=3, noises=noises, cv=2, l1=1e-3), y),
    ]
    for (model, y), form in itertools.product(models, FORMATS.values()):
        assert model.fit(form(np.float32(X)), y, sample_weight=weights(X)).score(X, y) > 0.1
    lines = (
        f"{y:g} " + " ".join(f"{j + 1}:{x}" for j, x in enumerate(row))
        for row, y in zip(X, signs(X), strict=True)
    )
    (file := tmp_path / "rows.svm").write_text("\n".join(lines))
    flags = ["--l1", "1e-3", "--intercept", "--tol", "1e-6", "--save", str(tmp_path / "model.npz")]
    assert command.main([str(file)]) == command.main([str(file), *flags]) == 0
    assert not compilations and not capsys.readouterr().err


def traced_everywhere(function):
    return lambda *arguments: export.export(jax.jit(function))(*arguments).call(*arguments)


@pytest.mark.parametrize(
    ("loss", "noise"),
    [
        *(("logistic", noise) for noise in NOISES[:2]),
        ("squared", NOISES[2]),
        ("softmax", None),
        ("squared_hinge", None),
        ("smooth_hinge", nv.Views()),
    ],
)
def test_the_traced_solver_agrees_with_the_host(loss, noise):
    """Each loss and each noise. `benchmarks/sweeps` has all of `EXACT`."""
    problem = problem_of(loss, noise, "csr", intercept=True, sample_weight=weights(X))
    leaves, structure = jax.tree.flatten(nv.fit(problem, key=KEY))
    found = traced_everywhere(
        lambda l2: jax.tree.leaves(nv.fit(problem.replace(l2=l2), key=KEY, backend="jax"))
    )(1e-3)
    assert [(x.shape, x.dtype) for x in found] == [(x.shape, x.dtype) for x in leaves]
    host, traced = (jax.tree.unflatten(structure, x) for x in (leaves, found))
    assert traced.converged
    assert problem.objective(traced.params) == pytest.approx(
        float(problem.objective(host.params)), rel=1e-5
    )
    assert_close(traced.state.optimizer, host.state.optimizer, 1e-2)


@pytest.mark.parametrize("epochs", [None, 2])
def test_a_grid_under_jit_may_be_a_numpy_array(epochs):
    problem, l2s = problem_of("logistic", None, "csr"), np.float32([0.1, 0.01])

    def coef(l2):
        return nv.fit(problem.replace(l2=l2), key=KEY, epochs=epochs).params.coef

    assert_close(jax.jit(lambda: jax.vmap(coef)(l2s))()[1], coef(l2s[1]), 1e-4)


@pytest.mark.parametrize("wide", [False, True])
def test_grids_agree_with_single_runs(wide, request):
    if wide:
        request.getfixturevalue("x64")
    problem = problem_of("logistic", None, "csr", intercept=True)

    def train(l2, p):
        return nv.fit(problem.replace(l2=l2, noise=nv.Dropout(p)), key=KEY)

    l2s, ps = jnp.array([1e-2, 1e-4]), jnp.array([0.1, 0.5, 1.5])
    grid = jax.jit(jax.vmap(jax.vmap(train, (None, 0)), (0, None)))(l2s, ps)
    assert grid.diverged.tolist() == [[False, False, True]] * 2
    for i, j in itertools.product(range(2), range(2)):
        assert_close(jax.tree.map(lambda x, at=(i, j): x[at], grid), train(l2s[i], ps[j]), 1e-5)


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, noisyvr_jax as nv

@jax.jit
def converges(X):
    problem = nv.Problem(jax.numpy.tanh(X), X[:, 0] > 0, l2=1e-2)
    return nv.fit(problem, key=jax.random.key(0)).converged

X = jax.device_put(np.random.default_rng(0).standard_normal((20_000, 50), np.float32))
assert all([converges(X @ jax.numpy.eye(50)) for _ in range(5)])
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be chosen here")
def test_a_program_that_calls_the_host_needs_no_second_core():
    assert subprocess.run([sys.executable, "-c", ON_ONE_CORE], timeout=200).returncode == 0


@pytest.mark.parametrize("settings", [{}, {"optimizer": "sgd", "epochs": 1, "batch_size": 32}])
def test_without_jit(settings):
    problem = problem_of("logistic", NOISES[0])
    with jax.disable_jit():
        result = nv.fit(problem, key=KEY, **settings)
    assert_close(result.params, nv.fit(problem, key=KEY, **settings).params, 1e-5)


def test_the_bar_counts_steps_and_ctrl_c_ends_them(capfd, monkeypatch, ctrl_c):
    problem, search = problem_of("logistic", NOISES[0], "csr"), newton.search_line
    nv.fit(problem, key=KEY, progress=True)
    assert "Newton steps" in capfd.readouterr().err

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return search(*arguments)

    monkeypatch.setattr(newton, "search_line", interrupted)
    with pytest.raises(KeyboardInterrupt):
        nv.fit(problem, key=KEY)


def test_threads_leave_the_warning_filters_alone(monkeypatch):
    problem, before = problem_of("logistic", None), list(warnings.filters)
    nv.fit(problem, key=KEY, epochs=1)
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.setattr(warnings, "catch_warnings", None)  # It is not safe in threads.
        runs = list(pool.map(lambda k: nv.fit(problem, key=KEY, epochs=k or None), range(8)))
    assert runs[0].converged and warnings.filters == before


def test_n_iter_counts_the_steps_that_were_taken(x64):
    counts = [estimators.NoisyClassifier(l2=l2).fit(X, signs(X)).n_iter_ for l2 in (10.0, 1e-6)]
    steps = nv.fit(nv.Problem(X, signs(X), l2=1e-6, intercept=True), key=KEY).epochs_run
    assert 1 <= counts[0] < counts[1] == steps


def test_a_default_call_that_falls_short_is_not_advised_to_set_epochs(monkeypatch):
    monkeypatch.setattr("noisyvr_jax.training.fit.MOST_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="after 1 Newton steps.*resume") as by_fit:
        nv.fit(problem_of("logistic", None), key=KEY)
    with pytest.warns(ConvergenceWarning, match="still falling") as by_estimator:
        estimators.NoisyClassifier().fit(X, signs(X))
    assert not any("epochs" in str(x.message) for x in (*by_fit, *by_estimator))


def test_float64_is_not_turned_on_for_a_device_without_it(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    result, seen = None, []

    def attempt(X):
        seen.append(jnp.result_type(float))
        return Outcome(result, Verdict.IMPRECISE)

    precision.with_enough_digits(attempt, X, None, at_once=True)
    assert seen == [np.float32]
