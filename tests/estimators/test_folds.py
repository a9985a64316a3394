"""Folds run side by side, and stop once their held-out loss has settled."""

import threading

import jax
import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

import noisyvr_jax as nv
from noisyvr_jax._arrays import in_float64
from noisyvr_jax.estimators import NoisyClassifier, NoisyClassifierCV, folds
from noisyvr_jax.exact import copies

pytestmark = pytest.mark.filterwarnings("ignore:The best `l2`")
L2S, NOISES, CV = [1e-1, 1e-2, 1e-3], [None, nv.Dropout(0.5)], KFold(3)


def topics(n=300, d=200, classes=4):
    rng = np.random.default_rng(0)
    y = np.arange(n) % classes
    return sp.csr_array(rng.poisson(rng.gamma(0.5, 0.1, (classes, d))[y]).astype(float)), y


X, Y = topics()


def search(**settings):
    return NoisyClassifierCV(
        **{"l2s": L2S, "noises": NOISES, "cv": CV, "random_state": 0} | settings
    )


@pytest.fixture
def large(monkeypatch):
    """Makes these rows count as too many to store samples of, or to polish."""
    monkeypatch.setattr(copies, "_STORED_WORK", 0)
    monkeypatch.setattr(folds, "is_small", lambda problem: False)


def converged_scores():
    def score(noise, l2, train, test):
        model = NoisyClassifier(noise=noise, l2=l2, random_state=0).fit(X[train], Y[train])
        return -log_loss(Y[test], model.predict_proba(X[test]))

    return np.array([[[score(x, l2, *rows) for rows in CV.split(X)] for l2 in L2S] for x in NOISES])


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("by_epochs", [False, True])
def test_scores_rank_as_those_of_converged_fits_do(by_epochs, request):
    if by_epochs:
        request.getfixturevalue("large")
    found, wanted = search().fit(X, Y), converged_scores()
    np.testing.assert_allclose(found.scores_, wanted, atol=0.03 * (np.log(4) + wanted.max()))
    best = np.unravel_index(wanted.mean(axis=2).argmax(), wanted.shape[:2])
    assert (found.noise_, found.l2_) == (NOISES[best[0]], L2S[best[1]])
    problem = nv.Problem(X, Y, loss="softmax", noise=found.noise_, l2=found.l2_, intercept=True)
    assert nv.summary(problem, nv.Params(found.coef_.T, found.intercept_)).status == "converged"


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("n_jobs", [2, -1])
def test_the_result_does_not_depend_on_n_jobs(n_jobs):
    alone, together = (search(l2s=3, n_jobs=x).fit(X, Y) for x in (1, n_jobs))
    np.testing.assert_array_equal(together.scores_, alone.scores_)
    np.testing.assert_array_equal(together.coef_, alone.coef_)


def test_folds_run_at_once_under_joblibs_setting(monkeypatch):
    meeting, fitter = threading.Barrier(3, timeout=60), folds.fitter
    monkeypatch.setattr(folds, "fitter", lambda *x: (meeting.wait(), fitter(*x))[1])
    with joblib.parallel_config(n_jobs=3):
        assert np.isfinite(search(noises=[None]).fit(X, Y).scores_).all()


def test_threads_keep_x64():
    with in_float64():
        assert folds.side_by_side(lambda *_: jax.config.jax_enable_x64, [0, 1], 2) == [True, True]


def test_an_error_in_one_fold_ends_the_others():
    def run(job, pause):
        while job == 0:
            pause()
        raise KeyError(job)

    with pytest.raises(KeyError):
        folds.side_by_side(run, [0, 1, 0], 2)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_bad_n_jobs(n_jobs):
    with pytest.raises(ValueError, match="`n_jobs` must be"):
        search(n_jobs=n_jobs).fit(X, Y)
