"""What `Problem` accepts, what it refuses, and how it travels through JAX."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse

import noisyvr_jax as nv

X = np.array([[1, 0, 1], [0, 0, 0], [0, 1, 1], [1, 1, 0]], np.float32)
Y = np.array([1, 0, 0, 1])
W = np.array([1, 2, 0, 3], np.float32)
WORDS = np.array(["no", "yes"])[Y]
PARAMS = nv.Params(np.array([0.5, -1, 2], np.float32))
KEY = jax.random.key(0)


def logistic(X=X, weights=None):
    return np.average(np.logaddexp(0, -(2 * Y - 1) * (X @ PARAMS.coef)), weights=weights)


def spoiled(array, value):
    array = np.array(array, float)
    array.flat[0] = value
    return array


def untidy_csr():
    """`X`, with a row out of order, a duplicate and a stored zero."""
    values, columns = [1, 0.5, 0.5, 0, 1, 1, 1, 1], [2, 0, 0, 1, 1, 2, 0, 1]
    return scipy.sparse.csr_array((values, columns, [0, 3, 4, 6, 8]), shape=X.shape)


def stale_csr():
    """`X`, whose columns were hashed after SciPy had found it canonical."""
    values, columns = [1, 0.5, 0.5, 1, 1, 1, 1], [0, 2, 5, 2, 4, 0, 1]
    wide = scipy.sparse.csr_array((values, columns, [0, 3, 3, 5, 7]), shape=(4, 6))
    assert wide.has_canonical_format
    wide.indices %= 3
    wide._shape = X.shape
    return wide


def read_only(array):
    return np.broadcast_to(array, array.shape)


SCIPY_FORMATS = ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
MATRICES = {
    "list": X.tolist,
    "int": lambda: X.astype(np.int8),
    "bool": lambda: X.astype(bool),
    "float16": lambda: X.astype(np.float16),
    "big-endian": lambda: X.astype(">f8"),
    "fortran": lambda: np.asfortranarray(X),
    "read-only": lambda: read_only(X),
    "jax": lambda: jnp.asarray(X),
    "bfloat16": lambda: jnp.asarray(X, jnp.bfloat16),
    "pandas": lambda: pd.DataFrame(X).astype({0: bool, 1: "Int64"}),
    "untidy csr": untidy_csr,
    "bool csr": lambda: scipy.sparse.csr_matrix(X.astype(bool)),
    "padded bcoo": lambda: sparse.BCOO.fromdense(X, nse=9),
    "batched bcoo": lambda: sparse.BCOO.fromdense(X, n_batch=1),
    "bfloat16 bcoo": lambda: sparse.BCOO.fromdense(X).astype(jnp.bfloat16),
    "stale csr": stale_csr,
    "bcsr": lambda: sparse.BCSR.fromdense(X),
} | {
    f"{name}_{kind}": functools.partial(getattr(scipy.sparse, f"{name}_{kind}"), X)
    for name in SCIPY_FORMATS
    for kind in ("array", "matrix")
}


@pytest.mark.parametrize("kind", MATRICES)
def test_every_kind_of_matrix(kind):
    value = nv.Problem(MATRICES[kind](), Y).objective(PARAMS)
    assert value.dtype == jnp.float32
    assert value == pytest.approx(logistic(), rel=1e-6)


@pytest.mark.parametrize(
    "y",
    [
        Y.tolist(),
        Y.astype(bool),
        Y.astype(np.uint8),
        Y * 0.1 + 7,
        Y[:, None],
        jnp.asarray(Y),
        WORDS,
        pd.Series(WORDS, index=[3, 2, 1, 0]),
        pd.Series(WORDS, dtype="category"),
        pd.Series(Y, dtype="Int64"),
    ],
)
def test_every_kind_of_label(y):
    problem = nv.Problem(X, y, sample_weight=pd.Series(W))
    assert problem.objective(PARAMS) == pytest.approx(logistic(weights=W), rel=1e-6)
    assert problem.classes == tuple(sorted(set(np.ravel(y).tolist())))


def test_float64_needs_both_x64_and_float64_data(x64):
    for convert in (np.asarray, scipy.sparse.csr_array):
        for given, kept in [(np.float64,) * 2, (np.float32,) * 2, (np.int64, np.float32)]:
            problem = nv.Problem(convert(X.astype(given)), Y, sample_weight=W.astype(float))
            assert problem.init_params().coef.dtype == kept


@pytest.mark.parametrize("convert", [jnp.asarray, sparse.BCOO.fromdense, sparse.BCSR.fromdense])
def test_traced_data(convert):
    @jax.jit
    def objective(X, y, w):
        return nv.Problem(X, y, sample_weight=w).objective(PARAMS)

    assert objective(convert(X), Y, W) == pytest.approx(logistic(weights=W), rel=1e-6)


def test_a_problem_built_inside_jit_from_constant_data():
    @jax.jit
    def objective(l2, y):
        problem = nv.Problem(untidy_csr(), y, loss="squared", noise=nv.Poisson(), l2=l2)
        return problem.objective(PARAMS)

    squares = PARAMS.coef**2
    expected = np.mean((X @ PARAMS.coef - Y) ** 2 + X @ squares) / 2 + squares.sum()
    assert objective(2.0, Y) == pytest.approx(expected, rel=1e-6)


def test_traced_softmax_labels_need_classes():
    def make(y, **classes):
        return nv.Problem(X, y, loss="softmax", **classes)

    y = np.array([5, 7, 9, 5])
    with pytest.raises(TypeError, match="classes"):
        jax.jit(make)(y)
    assert_same(jax.jit(lambda y: make(y, classes=[9, 7, 5]))(y), make(y))
    assert_same(jax.jit(lambda y: make(np.roll([5, 7, 9, 9], 1)).replace(y=y))(y), make(y))


def test_a_stale_flag_does_not_hide_duplicates_from_the_noise():
    stale, fresh = (nv.Problem(x, Y, noise=nv.Dropout(0.5)) for x in (stale_csr(), X))
    assert stale.objective(PARAMS) == pytest.approx(float(fresh.objective(PARAMS)), rel=1e-6)


@pytest.mark.parametrize("traced", [False, True])
def test_narrow_and_broadcast_indices_of_a_batched_bcoo(traced):
    rng = np.random.default_rng(0)
    dense, y = rng.normal(size=(300, 3)).astype(np.float32), np.arange(300) % 2
    narrow = sparse.BCOO.fromdense(dense, n_batch=1, index_dtype=jnp.uint8)
    shared = sparse.BCOO((dense, jnp.arange(3).reshape(1, 3, 1)), shape=dense.shape)
    expected = np.mean(np.logaddexp(0, -(2 * y - 1) * (dense @ PARAMS.coef)))

    def objective(X):
        return nv.Problem(X, y).objective(PARAMS)

    for matrix in (narrow, shared):
        value = (jax.jit(objective) if traced else objective)(matrix)
        assert value == pytest.approx(expected, rel=1e-5)


def test_a_legacy_key_of_another_generator():
    problem = nv.Problem(X, Y, noise=nv.Dropout(0.5))
    with jax.default_prng_impl("rbg"):
        legacy, typed = (
            problem.sample_grad(PARAMS, f(3), 8)[0] for f in (jax.random.PRNGKey, jax.random.key)
        )
        with pytest.raises(TypeError, match="one JAX key"):
            problem.sample_grad(PARAMS, jax.random.split(jax.random.PRNGKey(3)))
    np.testing.assert_array_equal(legacy.coef, typed.coef)


def test_a_sparse_matrix_with_no_entries():
    problem = nv.Problem(scipy.sparse.csr_array(X.shape), Y, noise=nv.Dropout(0.5), l2=1.0)
    assert problem.objective(PARAMS) == pytest.approx(np.log(2) + 5.25 / 2)
    np.testing.assert_array_equal(problem.sample_grad(PARAMS, KEY, 2)[0].coef, PARAMS.coef)


def test_the_users_arrays_are_neither_changed_nor_aliased():
    untidy = untidy_csr()
    before = [array.copy() for array in (untidy.data, untidy.indices, untidy.indptr)]
    nv.Problem(untidy, Y)
    for old, new in zip(before, (untidy.data, untidy.indices, untidy.indptr), strict=True):
        np.testing.assert_array_equal(old, new)

    dense, csr, y, w = X.copy(), scipy.sparse.csr_array(X), Y.astype(np.float32), W.copy()
    problems = [nv.Problem(x, y, loss="squared", sample_weight=w) for x in (dense, csr)]
    copies = jax.tree.map(np.array, problems)
    for array in (dense, csr.data, csr.indices, csr.indptr, y, w):
        array[...] = 0
    assert_same(problems, copies)


class Reshaping:
    def sample(self, key, row):
        return jnp.outer(row, row)


class ReshapingMean:
    def sample(self, key, row):
        return row

    def mean(self, row):
        return row.sum()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": spoiled(X, np.nan)}, "`X` contains NaN"),
        ({"X": spoiled(X, 1e300)}, "too large for float32"),
        ({"X": scipy.sparse.csr_array(spoiled(X, -np.inf))}, "`X` contains NaN or infinity"),
        ({"X": sparse.BCOO.fromdense(spoiled(X, np.nan))}, "`X` contains NaN"),
        ({"X": X[:0], "y": Y[:0]}, "no rows"),
        ({"X": X[:, :0]}, "no columns"),
        ({"X": X[0]}, "2-dimensional"),
        ({"X": X * 1j}, "real numbers"),
        ({"X": [[1, 2], [3]]}, "numeric"),
        ({"X": [["a"]] * 4}, "numeric"),
        ({"X": np.zeros((4, 3), "datetime64[s]")}, "real numbers"),
        ({"X": np.ma.masked_equal(X, 0)}, "masked"),
        ({"X": scipy.sparse.coo_array((4, 2**31))}, r"2\*\*31"),
        ({"X": np.broadcast_to(np.float32(1), (2**31, 1))}, r"2\*\*31"),
        ({"X": -X, "noise": nv.Poisson()}, "negative values"),
        ({"X": scipy.sparse.csr_array(-X), "noise": nv.Poisson()}, "negative values"),
        ({"y": Y[1:]}, "Mismatched lengths"),
        ({"y": np.ma.masked_equal([0, 1, -9, 1], -9), "loss": "softmax"}, "`y` has masked"),
        ({"y": np.ma.masked_equal([0, 1, -9, 1], -9), "loss": "squared"}, "`y` has masked"),
        ({"classes": np.ma.masked_equal([0, 1], 1)}, "`classes` has masked"),
        ({"y": None}, "one label a row"),
        ({"y": spoiled(Y, np.nan)}, "`y` contains NaN"),
        ({"y": spoiled(Y, np.inf), "loss": "squared"}, "`y` contains NaN or infinity"),
        ({"y": ["a", None, "b", "a"]}, "`y`.*missing"),
        ({"y": pd.Series(["a", pd.NA, "b", "a"], dtype="string")}, "`y`.*missing"),
        ({"y": WORDS, "loss": "squared"}, "`y` must be a numeric"),
        ({"y": Y * 1j, "loss": "squared"}, "real numbers"),
        ({"y": np.ones((4, 0)), "loss": "squared"}, "one label a row"),
        ({"y": np.ones(4)}, "one class"),
        ({"y": np.ones(4), "loss": "auc", "classes": [0, 1]}, "each class"),
        ({"y": [0, 1, 2, 0]}, "binary.*3 classes"),
        ({"classes": [1, 2]}, "not among"),
        ({"sample_weight": -W}, "negative weights"),
        ({"sample_weight": 0 * W}, "all zero"),
        ({"sample_weight": np.full(4, 1e-60)}, "all zero"),
        ({"sample_weight": W[1:]}, "Mismatched lengths"),
        ({"sample_weight": spoiled(W, np.nan)}, "`sample_weight` contains NaN"),
        ({"sample_weight": Y, "loss": "auc"}, "each class"),
        ({"l2": -1}, "`l2`.*not negative"),
        ({"l2": np.nan}, "`l2`.*finite"),
        ({"l2": np.ones(2)}, "`l2`.*one number"),
        ({"loss": "hinge"}, "Unknown loss.*logistic, squared, smooth_hinge"),
        ({"intercept": 1.0}, "True or False"),
        ({"noise": 0.3}, "`noise`.*sample"),
        ({"noise": nv.Dropout}, "`noise`.*sample"),
        ({"noise": nv.Dropout(np.array([0.1, 0.2]))}, "level must be one number, or one for each"),
        ({"noise": Reshaping()}, "`sample` changes a row's shape"),
        ({"noise": ReshapingMean()}, "`mean` changes a row's shape"),
        ({"penalty": "l1"}, "`penalty`.*prox"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nv.Problem(**{"X": X, "y": Y} | changes)


@pytest.mark.parametrize(
    ("kind", "levels"),
    [
        (nv.Dropout, [-0.1, 1, np.nan, jnp.float32(2), "0.3", None, (0.1, 1.2)]),
        (nv.Gaussian, [-1, np.inf]),
        (nv.Poisson, [-1, np.nan]),
        (nv.L1, [-1, np.inf]),
        (nv.Projection, [1.0]),
    ],
)
def test_bad_levels_are_refused(kind, levels):
    for level in levels:
        with pytest.raises((ValueError, TypeError), match=kind.__name__):
            kind(level)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.objective(PARAMS.coef), "Params"),
        (lambda p: p.objective(nv.Params(np.ones(2))), "shapes"),
        (lambda p: p.objective(PARAMS._replace(intercept=0.0)), "shapes"),
        (lambda p: p.sample_grad(PARAMS, 0), "JAX key"),
        (lambda p: p.sample_grad(PARAMS, KEY, 0), "batch_size"),
        (lambda p: p.replace(loss="auc").sample_grad(PARAMS, KEY, taylor=True), "AUC"),
        (lambda p: p.replace(alpha=1), "alpha.*l2"),
        (lambda p: p.replace(l2=-1), "`l2`"),
        (lambda p: p.gap_bound(PARAMS), "l2 > 0"),
        (lambda p: p.replace(loss="auc", noise=nv.Dropout(0.1), l2=1).gap_bound(PARAMS), "sampled"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(nv.Problem(X, Y))


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"X": scipy.sparse.csr_array(2 * X)},
        {"X": X[:3], "y": Y[:3], "sample_weight": None},
        {"y": WORDS[::-1]},
        {"loss": "squared"},
        {"loss": "softmax"},
        {"loss": "logistic"},
        {"loss": "softmax", "classes": [3, 4, 5]},
        {"noise": nv.Gaussian(1.0)},
        {"noise": None, "penalty": None},
        {"l2": 2},
        {"penalty": nv.L1(3)},
        {"intercept": True},
        {"sample_weight": W + 1},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_replace_equals_building_anew(changes):
    arguments = {"X": X, "y": Y + 3, "loss": "auc", "sample_weight": W}
    arguments |= {"noise": nv.Dropout(0.1), "l2": 1.0, "penalty": nv.L1(1.0)}
    assert_same(nv.Problem(**arguments).replace(**changes), nv.Problem(**arguments | changes))


@pytest.mark.parametrize("y", [WORDS, Y + 2**40])
def test_replace_under_jit_with_labels_that_jax_cannot_hold(y):
    problem = jax.jit(lambda p, w: p.replace(sample_weight=w))(nv.Problem(X, y), W)
    assert_same(problem, nv.Problem(X, y, sample_weight=W))


@dataclasses.dataclass
class Shift:
    """A noise that is neither a pytree nor hashable."""

    most: int

    def sample(self, key, row):
        return jnp.roll(row, jax.random.randint(key, (), 0, self.most + 1))


@pytest.mark.parametrize(
    "settings",
    [
        {"noise": nv.Poisson(), "penalty": nv.L1(0.1)},
        {"noise": Shift(1), "penalty": nv.Projection(optax.projections.projection_non_negative)},
    ],
)
def test_a_problem_survives_jit_tree_map_and_pickle(settings):
    problem = nv.Problem(untidy_csr(), Y, loss="squared", l2=0.5, sample_weight=W, **settings)
    params = nv.Params(np.abs(PARAMS.coef))
    expected = float(problem.objective(params, key=KEY))
    for copy in (
        jax.jit(lambda p: p)(problem),
        jax.tree.map(np.asarray, problem),
        pickle.loads(pickle.dumps(problem)),
    ):
        assert copy.objective(params, key=KEY) == pytest.approx(expected, rel=1e-6)
    assert "squared" in repr(jax.tree.map(jnp.zeros_like, problem))


def test_vmap_over_stacked_problems():
    problems = [nv.Problem(k * X, Y, sample_weight=W + k) for k in (1, 2)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    values = jax.vmap(lambda problem: problem.objective(PARAMS))(stacked)
    np.testing.assert_allclose(values, [logistic(k * X, W + k) for k in (1, 2)], rtol=1e-6)


def test_a_noise_can_hold_its_own_gradient():
    assert jax.grad(lambda noise: -3 * noise.p)(nv.Dropout(0.5)).p == -3
