"""Chains in `fit`: lazy ones, optax's own optimizers, and those that do not fit the problem."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.special
from optax_optimizers import optax_optimizers
from sklearn.linear_model import Lasso

import noisyvr_jax as nv
from noisyvr_jax import _hashing as hashing
from noisyvr_jax.epochs.methods import choose_method
from noisyvr_jax.problems import gradients, sampling
from noisyvr_jax.problems.samples import read_samples

N, D, L2, KEY = 41, 12, 0.05, jax.random.key(0)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, D)) * (RNG.random((N, D)) < np.linspace(0, 1, D) ** 2) / 2
X[0, 1] = 1  # Column 0 is empty, and this one has one entry.
CSR, W = scipy.sparse.csr_array(X), RNG.uniform(0.5, 2, N)
TARGETS = X @ RNG.normal(size=D) + RNG.normal(size=N) / 2 + 3
Y = TARGETS > 3.2
PROBLEM = nv.Problem(CSR, Y, l2=L2, intercept=True, sample_weight=W)
LAZY = nv.lazy(optax.chain(nv.scale_by_ssaga(N), optax.clip_by_global_norm(1.0), optax.sgd(0.5)))
SETTINGS = {"key": KEY, "batch_size": 4}


def assert_optimal(params, atol=1e-4):
    """Against gradient descent in NumPy."""
    rows, best = np.c_[X, np.ones(N)], np.zeros(D + 1)
    for _ in range(2000):
        slopes = W / W.sum() * (scipy.special.expit(rows @ best) - Y)
        best -= slopes @ rows + L2 * np.r_[best[:-1], 0]
    np.testing.assert_allclose(np.r_[params.coef, params.intercept], best, atol=atol)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"sampling": "uniform"},
        {"mesh": 4},
    ],
    ids=str,
)
def test_lazy_reaches_the_optimum_from_anywhere(settings):
    if "mesh" in settings:
        settings = {"mesh": jax.sharding.Mesh(np.array(jax.devices()[:4]), ("rows",))}
    init = nv.Params(np.ones(D), np.ones(()))
    assert_optimal(nv.fit(PROBLEM, LAZY, epochs=200, init=init, **SETTINGS, **settings).params)


def test_lazy_resumes_from_a_checkpoint_and_runs_in_a_grid(tmp_path):
    first = nv.fit(PROBLEM, LAZY, epochs=2, average=True, **SETTINGS)
    with pytest.importorskip("orbax.checkpoint").StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", first)
        checkpointer.wait_until_finished()
        first = checkpointer.restore(tmp_path / "run", first)
    resumed = nv.fit(PROBLEM, LAZY, epochs=1, average=True, resume=first, **SETTINGS)

    def run(rate):
        chain = optax.chain(nv.scale_by_ssaga(N), optax.clip_by_global_norm(1.0), optax.sgd(rate))
        return nv.fit(PROBLEM, nv.lazy(chain), epochs=3, average=True, **SETTINGS)

    grid = jax.vmap(run)(jnp.array([0.5, 5.0]))
    np.testing.assert_allclose(grid.params.coef[0], resumed.params.coef, atol=1e-6)
    assert grid.diverged.tolist() == [False, True]


@pytest.mark.parametrize("loss", ["auc", "softmax"])
def test_lazy_and_its_average_are_the_dense_chains_on_full_rows(loss):
    full, y = scipy.sparse.csr_array(X + 0.1), np.arange(N) % (2 if loss == "auc" else 3)
    problem = nv.Problem(full, y, loss=loss, noise=nv.Dropout(0.3), l2=L2, intercept=True)
    chain = optax.chain(nv.scale_by_ssag(problem.feature_mean), optax.adagrad(0.3))
    lazy, dense = (
        nv.fit(problem, opt, epochs=3, average=True, **SETTINGS) for opt in (nv.lazy(chain), chain)
    )
    for a, b in zip(jax.tree.leaves(lazy[:2]), jax.tree.leaves(dense[:2]), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_a_state_of_two_dtypes_gives_the_iterates_of_the_pure_transformation():
    outputs = np.c_[TARGETS, Y]
    problem = nv.Problem(CSR, outputs, loss="squared", noise=nv.Dropout(0.3), l2=L2, intercept=True)
    adam = optax.adam(0.1, eps=1e-3, mu_dtype=jnp.float16)
    opt, task = nv.lazy(optax.chain(nv.scale_by_taylor_saga(N), adam)), problem
    keywords = {"l2": L2, "touch_chances": problem.touch_chances(4).values}

    def step(carry, count):
        draws = sampling.draw(
            task, sampling.make_pool(task), hashing.seed_from(KEY), count[None], 4
        )
        grads, extras = gradients.gradient_of(
            task, carry[0], read_samples(task, draws), entries_only=True
        )
        updates, state = opt.update(grads, carry[1], carry[0], **extras, **keywords)
        return (nv.apply_lazy_updates(carry[0], updates), state), None

    zeros = problem.init_params()
    params, state = jax.lax.scan(step, (zeros, opt.init(zeros)), jnp.arange(22))[0]
    result = nv.fit(problem, opt, epochs=2, sampling="uniform", **SETTINGS)
    found = jax.tree.leaves((result.params, result.state.optimizer.inner_state))
    for a, b in zip(found, jax.tree.leaves((params, state.inner_state)), strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-3, atol=1e-3)


def test_jvp_goes_through_a_lazy_fit():
    def coef(l2):
        return nv.fit(PROBLEM.replace(l2=l2), LAZY, epochs=2, average=True, **SETTINGS).params.coef

    run = jax.jit(lambda l2: jax.jvp(coef, (l2,), (1.0,)))
    expected = (run(L2 + 1e-3)[0] - run(L2 - 1e-3)[0]) / 2e-3
    np.testing.assert_allclose(run(L2)[1], expected, atol=5e-3 * np.abs(expected).max())


def test_the_lazy_average_is_the_mean_of_the_iterates():
    def run(**settings):
        return nv.fit(PROBLEM, LAZY, key=KEY, batch_size=N, sampling="uniform", **settings)

    iterates = run(epochs=5, monitor=lambda params: params.coef).history
    np.testing.assert_allclose(
        run(epochs=6, average=True).params.coef, iterates.sum(0) / 6, 0, 1e-6
    )


@pytest.mark.parametrize("rows", [CSR, X], ids=type)
def test_an_unmasked_proximal_solves_the_lasso_and_spares_the_intercept(rows):
    problem = nv.Problem(rows, TARGETS, loss="squared", penalty=nv.L1(0.02), intercept=True)
    opt = nv.lazy(optax.chain(nv.ssaga(0.2, N), nv.proximal(nv.L1(0.02), 0.2)))
    params = nv.fit(problem, opt, epochs=600, **SETTINGS).params
    model = Lasso(0.02, tol=1e-10).fit(X, TARGETS)
    np.testing.assert_allclose(params.coef, model.coef_, atol=1e-3)
    np.testing.assert_allclose(params.intercept, model.intercept_, atol=1e-3)
    np.testing.assert_array_equal(params.coef == 0, model.coef_ == 0)


def test_the_warning_of_slow_chains_names_lazy_and_spares_it():
    wide = nv.Problem(*nv.datasets.make_click_log(256, 10_000, 3))

    def trace(opt):
        jax.eval_shape(lambda: nv.fit(wide, opt, key=KEY, epochs=0, batch_size=1))

    with pytest.warns(UserWarning, match="lazy"):
        trace(optax.sgd(0.1))
    with warnings.catch_warnings(action="error"):
        trace(nv.lazy(optax.sgd(0.1)))


def with_prox(penalty):
    return optax.chain(optax.sgd(0.1), nv.proximal(penalty, 0.1))


POSITIVE = nv.Projection(optax.projections.projection_non_negative)


@pytest.mark.parametrize(
    ("changes", "optimizer", "message"),
    [
        ({"penalty": nv.L1(0.3)}, with_prox(nv.L1(0.003)), "the problem has penalty"),
        ({"penalty": nv.L1(3e-9)}, with_prox(nv.L1(1e-9)), "the problem has penalty"),
        ({"penalty": POSITIVE}, with_prox(nv.L1(0.3)), "the problem has penalty"),
        ({"intercept": False}, optax.chain(nv.smiso(0.1, N, 1.0)), "the problem has l2"),
        ({"intercept": False, "penalty": nv.L1(1)}, optax.chain(nv.smiso(0.1, N, L2)), "penalty"),
        ({}, optax.MultiSteps(nv.ssaga(0.1, N), 2), "MultiSteps"),
        ({}, optax.MultiSteps(nv.ssag(0.1), 2).gradient_transformation(), "MultiSteps"),
        ({}, optax.chain(optax.clip(1.0), LAZY), "outermost"),
        ({"penalty": POSITIVE}, LAZY, "inside any `lazy`"),
        ({"l2": 0.5}, LAZY, "rarest columns"),
        ({"loss": "auc"}, optax.chain(nv.taylor_saga(0.1, N)), "pairs"),
    ],
)
def test_a_chain_that_would_be_wrong_is_refused(changes, optimizer, message):
    with pytest.raises(ValueError, match=message):
        nv.fit(PROBLEM.replace(**changes), optimizer, **SETTINGS)


def test_lbfgs_gets_the_whole_objective():
    result = nv.fit(PROBLEM, optax.lbfgs(), key=KEY)
    assert_optimal(result.params, atol=2e-3)
    assert result.state.step == 20


def test_the_value_is_that_of_the_function_whose_gradient_is_given():
    def update(grads, state, params, *, value, grad, value_fn, **ignored):
        own = jax.value_and_grad(value_fn)(params)
        error = optax.tree.norm(optax.tree.sub(own, (value, grad)))
        return optax.tree.scale(-0.1, grads), jnp.maximum(state, error)

    opt = optax.GradientTransformationExtraArgs(lambda _: jnp.zeros(()), update)
    problem = PROBLEM.replace(noise=nv.Dropout(0.3))
    assert nv.fit(problem, opt, epochs=1, **SETTINGS).state.optimizer < 1e-5


def test_schedule_free_returns_its_evaluation_parameters():
    result = nv.fit(PROBLEM, optax.contrib.schedule_free_sgd(0.5), epochs=2, **SETTINGS)
    expected = optax.contrib.schedule_free_eval_params(result.state.optimizer, result.last_params)
    np.testing.assert_allclose(result.params.coef, expected.coef, atol=1e-6)
    assert not np.allclose(result.params.coef, result.last_params.coef, atol=1e-3)


def test_an_update_that_names_only_the_batchs_keywords_runs():
    def update(grads, state, params, *, features, slopes, indices, mean_features):
        return optax.tree.scale(-0.1, grads), state

    strict = optax.GradientTransformationExtraArgs(optax.identity().init, update)
    a, b = (nv.fit(PROBLEM, opt, epochs=1, **SETTINGS) for opt in (strict, optax.sgd(0.1)))
    np.testing.assert_allclose(a.params.coef, b.params.coef, atol=1e-6)


def check_optimizers_of_optax(traced):
    problem, refused = nv.Problem(X, np.arange(N) % 3, loss="softmax", intercept=True), {}
    for name, optimizer in optax_optimizers(0.1):
        try:
            choose_method(problem, optimizer, None)
        except (TypeError, ValueError) as error:
            refused[name] = str(error)
        if name in traced and name not in refused:
            jax.eval_shape(lambda opt=optimizer: nv.fit(problem, opt, epochs=1, **SETTINGS))
    causes = {"lookahead": "two sets", "dpsgd": "gradient", "sophia": "obj_fn"}
    assert set(refused) == set(causes), refused
    assert all(cause in refused[name] for name, cause in causes.items()), refused


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_optimizer_of_optax_is_accepted_or_is_refused_with_the_cause():
    """Those that need more than a gradient are traced too. `benchmarks/sweeps` traces all."""
    check_optimizers_of_optax({"multi_steps", "sam", "plateau", "backtracking", "polyak_sgd"})
