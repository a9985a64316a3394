"""`path`, against scikit-learn's `lasso_path`, closed forms and the listed objective."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from glm import Listed, random_problem
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lasso_path

import noisyvr_jax as nv
from noisyvr_jax.plotting import plot_path

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KEY = jax.random.key(0)
X, Y = load_diabetes(return_X_y=True, scaled=False)
CENTRED, SPREADS = X - X.mean(axis=0), X.std(axis=0)
PROBLEM = nv.Problem(X, Y, loss="squared", intercept=True)


def lasso(alphas):
    return lasso_path(CENTRED, Y - Y.mean(), alphas=alphas, tol=1e-12, max_iter=100_000)[1].T


def ridge(l2):
    hessian = CENTRED.T @ CENTRED / len(Y) + np.diag(l2 * np.ones(10))
    return np.linalg.solve(hessian, CENTRED.T @ Y / len(Y))


def at(result, k):
    return jax.tree.map(lambda x: np.asarray(x)[k], result.params)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_count_gives_the_lasso_path_from_the_weight_that_zeroes_everything(form):
    result = nv.path(PROBLEM.replace(X=form(X)), l1s=20, key=KEY)
    top = np.abs(CENTRED.T @ Y).max() / len(Y)
    np.testing.assert_allclose(result.l1s, top * np.geomspace(1, 1e-3, 20), rtol=1e-4)
    expected = lasso(np.asarray(result.l1s, float))
    np.testing.assert_array_equal(result.params.coef != 0, expected != 0)
    np.testing.assert_allclose(result.params.coef * SPREADS, expected * SPREADS, atol=0.02)
    assert result.converged.all() and result.l2s is None and not result.params.coef[0].any()


def test_fits_come_in_the_order_given():
    l2s = [1.0, 0.0, 100.0, 1.0, 0.01]
    coef = nv.path(PROBLEM, l2s=l2s, key=KEY).params.coef
    np.testing.assert_allclose(coef * SPREADS, [ridge(x) * SPREADS for x in l2s], atol=0.01)


def test_a_weight_multiplies_the_problems_own_by_column():
    own = SPREADS * (np.arange(10) != 1)
    result = nv.path(PROBLEM.replace(l2=own), l2s=[3.0, 30.0], key=KEY)
    np.testing.assert_allclose(result.params.coef[1] * SPREADS, ridge(30 * own) * SPREADS, 0, 0.01)
    problem = PROBLEM.replace(penalty=nv.L1(own))
    result = nv.path(problem, l1s=3, key=KEY)
    assert np.flatnonzero(result.params.coef[0]).tolist() == [1]
    just_under = nv.path(problem, l1s=[0.999 * result.l1s[0]], key=KEY)
    assert np.count_nonzero(just_under.params.coef) == 2


@pytest.mark.parametrize("seed", range(12))
def test_each_fit_of_a_random_raw_problem_is_its_optimum(seed):
    arguments = random_problem(seed)
    arguments["l2"] = arguments["l2"] + 1e-6 * arguments["X"].var(axis=0)
    result = nv.path(nv.Problem(**arguments), l1s=6, key=KEY)
    own = getattr(arguments["penalty"], "weight", 1)
    for k in (0, 2, 5):
        penalty = nv.L1(float(result.l1s[k]) * (own if np.ndim(own) else 1))
        assert Listed(**arguments | {"penalty": penalty}).gap(at(result, k)) < 1e-5


def test_a_path_can_be_traced_and_differentiated():
    l1s = np.array([3.0, 30.0, 10.0])

    def total(l1s):
        coef = nv.path(PROBLEM, l1s=l1s, key=KEY).params.coef
        return (coef @ SPREADS).sum(), coef

    slopes, coef = jax.jit(jax.grad(total, has_aux=True))(l1s)
    np.testing.assert_allclose(coef * SPREADS, [lasso([x])[0] * SPREADS for x in l1s], atol=0.02)
    expected = [(lasso([x + 1e-3]) - lasso([x]))[0] @ SPREADS / 1e-3 for x in l1s]
    np.testing.assert_allclose(slopes, expected, rtol=1e-2)


def test_a_named_method_follows_a_path_with_exact_zeros():
    problem = nv.Problem(CENTRED / SPREADS, Y - Y.mean(), loss="squared")
    result = nv.path(problem, "ssaga", l1s=[2.0, 20.0], key=KEY, epochs=100)
    expected = lasso_path(CENTRED / SPREADS, Y - Y.mean(), alphas=[20, 2], tol=1e-12)[1].T[::-1]
    np.testing.assert_allclose(result.params.coef, expected, atol=0.05)
    np.testing.assert_array_equal(result.params.coef != 0, expected != 0)


def test_one_warning_names_the_fits_that_fell_short():
    problem = nv.Problem(X, X[:, 2] > 26, intercept=True)
    with pytest.warns(RuntimeWarning, match="1 of the 3 fits.*index 1.*no finite optimum") as seen:
        result = nv.path(problem, l2s=[1.0, 0.0, 0.1], key=KEY)
    assert result.converged.tolist() == [True, False, True]
    assert [x.filename for x in seen] == [__file__]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "either `l1s` or `l2s`"),
        ({"l1s": 3, "l2s": 3}, TypeError, "either `l1s` or `l2s`"),
        ({"l1s": 0}, ValueError, "`l1s`"),
        ({"l1s": 0.1}, TypeError, "a count or a list"),
        ({"l1s": []}, TypeError, "a count or a list"),
        ({"l2s": [1, -1]}, ValueError, "not negative.*index 1"),
        ({"l2s": [[1, 1]]}, ValueError, "needs 10 weights"),
        ({"l2s": 2, "resume": None}, TypeError, "takes no `resume`"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        nv.path(PROBLEM, key=KEY, **arguments)


def test_plot_path_draws_and_names_each_coefficient_that_is_ever_used():
    result = nv.path(PROBLEM, l1s=[200.0, 600.0, 100.0], key=KEY)
    ax = plot_path(result, names=list("abcdefghij"), ax=Figure().add_subplot())
    expected = lasso([600.0, 200.0, 100.0])[::-1]
    assert len(ax.lines) == expected.any(axis=0).sum() < 10
    for line in ax.lines:
        assert line.get_xdata().tolist() == [100, 200, 600]
        column = "abcdefghij".index(line.get_label())
        np.testing.assert_allclose(line.get_ydata(), expected[:, column], atol=1e-3)
    with pytest.raises(ValueError, match="10 columns, but 1 `names`"):
        plot_path(result, names=["a"])
