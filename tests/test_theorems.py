"""The paper's theorems, on a problem small enough to enumerate, and the reference results."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
import pytest

import noisyvr_jax as nv

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimised]

# Least squares with dropout. The residuals are large and share an offset, so that the noise of
# sampling is well above that of dropout, and a* is far from zero.
N, D, P, MU, L1_WEIGHT = 16, 3, 0.2, 0.5, 0.2
SEEDS, RECORDS, EPOCHS_A_RECORD = 64, 500, 10
_rng = np.random.default_rng(0)
X = _rng.uniform(-1, 1, (N, D))
Y = X @ [1.5, -1.0, 0.0] + 2 + _rng.normal(size=N)

MASKS = np.array(list(itertools.product([0, 1], repeat=D)))
CHANCES = np.where(MASKS, 1 - P, P).prod(axis=1)
NOISY = X[:, None] * MASKS / (1 - P)  # (row, mask, column)
SQUARES = (NOISY**2).sum(axis=-1)
L = SQUARES.max() + MU

# F(θ) = ½θᵀHθ − bᵀθ + a constant.
H = X.T @ X / N + np.diag(P / (1 - P) * (X**2).mean(axis=0) + MU)
B = X.T @ Y / N
T = N * EPOCHS_A_RECORD * np.arange(1, RECORDS + 1)


def optimum(l1=0.0):
    """The closed form, for the one pattern of signs that meets the optimality conditions."""
    for signs in map(np.array, itertools.product([-1, 0, 1], repeat=D)):
        on, theta = signs != 0, np.zeros(D)
        theta[on] = np.linalg.solve(H[np.ix_(on, on)], (B - l1 * signs)[on])
        if (np.sign(theta) == signs).all() and (abs(H @ theta - B)[~on] <= l1).all():
            return theta
    raise AssertionError("no pattern is optimal")


def gap(theta, l1=0.0):
    def value(x):
        return ((x @ H / 2 - B) * x).sum(axis=-1) + l1 * abs(x).sum(axis=-1)

    return value(theta) - value(optimum(l1))


def distance(theta, l1=0.0):
    return ((theta - optimum(l1)) ** 2).sum(axis=-1)


def slopes(theta):
    """φ′ for every row and mask."""
    return np.tensordot(theta, NOISY, (-1, -1)) - Y[:, None]


def expect(values):
    return (values @ CHANCES).mean(axis=-1)


def sigma_a2(runs):
    """The largest E[(φ′ − a_t)²‖x̂‖²] at the start or at a record.

    Leaving out the steps between can only lower it, and so tighten the bounds.
    """
    later = expect((slopes(runs.last) - runs.a[..., None, None]) ** 2 * SQUARES).mean(axis=0)
    return max(expect(slopes(np.zeros(D)) ** 2 * SQUARES), later.max())


def sigma_c2(runs):
    """The largest E[(φ′(x̂′ᵀθ) − φ′(x̂ᵀθ))²‖x̂‖²], over two masks for the same row."""
    d = slopes(runs.last)
    first, second = ((d**k @ CHANCES)[..., None] for k in (1, 2))
    return expect((second - 2 * first * d + d**2) * SQUARES).mean(axis=0).max()


def make_problem(l1=0.0):
    penalty = nv.L1(l1) if l1 else None
    return nv.Problem(X, Y, loss="squared", noise=nv.Dropout(P), l2=MU, penalty=penalty)


class Runs(NamedTuple):
    """The schedule's c and γ; then arrays by seed and record, of which `a` and `s` are SSAG's."""

    c: float
    gamma: float
    last: np.ndarray
    average: np.ndarray
    a: np.ndarray | None
    s: np.ndarray | None


@functools.partial(jax.jit, static_argnames="method")
def _trajectories(problem, method, schedule, decay):
    if decay is None:
        options = {"optimizer": method, "learning_rate": schedule}
    else:
        options = {
            "optimizer": nv.ssag(schedule, problem.feature_mean, lambda k: (k + 1) ** -decay)
        }

    options["backend"] = "jax"  # These calls are too short to repay a callback each.

    def one_seed(key):
        fit = functools.partial(
            nv.fit, problem, key=key, batch_size=1, sampling="uniform", average=True, **options
        )

        def record(result, _):
            result = fit(epochs=EPOCHS_A_RECORD, resume=result)
            state = result.state.optimizer
            tracked = (state.a_tilde / state.s, state.s) if method == "ssag" else (None, None)
            return result, (result.last_params.coef, result.params.coef, *tracked)

        return jax.lax.scan(record, fit(epochs=0), length=RECORDS)[1]

    return jax.lax.map(one_seed, jax.random.split(jax.random.key(0), SEEDS))


@functools.cache
def simulate(method, *, average=False, l1=0.0, steps_of=None, decay=None):
    problem = make_problem(l1)
    schedule = nv.theorem_schedule(problem, steps_of or method, average=average)
    arrays = jax.device_get(_trajectories(problem, method, schedule, decay))
    return Runs(float(schedule.c), float(schedule.gamma), *arrays)


def exponent(errors):
    """The power of t that the mean error follows, over the last nine tenths of the run."""
    picks = np.geomspace(RECORDS // 10, RECORDS, 30).astype(int) - 1
    return np.polyfit(np.log(T[picks]), np.log(errors.mean(axis=0)[picks]), 1)[0]


def assert_bounded_and_falls_as_1_over_t(errors, bound):
    np.testing.assert_array_less(errors.mean(axis=0), bound)
    assert exponent(errors) == pytest.approx(-1, abs=0.2)


def test_closed_form_is_the_enumerated_objective_and_the_librarys():
    theta, best = np.array([0.3, -0.7, 1.1]), optimum()

    def enumerated(x):
        return expect(slopes(x) ** 2) / 2 + MU / 2 * x @ x

    assert enumerated(theta) - enumerated(best) == pytest.approx(gap(theta))
    assert make_problem().objective(nv.Params(theta)) == pytest.approx(enumerated(theta))
    assert make_problem(L1_WEIGHT).gap_bound(nv.Params(optimum(L1_WEIGHT))) < 1e-12
    assert 0 < np.count_nonzero(optimum(L1_WEIGHT)) < D


def test_theorem_1_ssag():
    runs = simulate("ssag")
    c, gamma = runs.c, runs.gamma
    nu = max(c**2 * L * sigma_a2(runs) / (2 * (c * MU - 1)), (gamma + 1) * gap(np.zeros(D)))
    assert_bounded_and_falls_as_1_over_t(gap(runs.last), nu / (gamma + T + 1))


def theorem_2_bound(runs):
    c, gamma = runs.c, runs.gamma
    c2 = distance(np.zeros(D)) + 2 * N / (3 * (MU * N + L)) * gap(np.zeros(D))
    return max(4 * c**2 * sigma_c2(runs) / (c * MU - 1), (gamma + 1) * c2) / (gamma + T + 1)


def test_theorem_2_ssaga():
    runs = simulate("ssaga")
    assert_bounded_and_falls_as_1_over_t(distance(runs.last), theorem_2_bound(runs))


def test_ssaga_is_well_ahead_of_sgd_at_the_same_steps():
    """SGD also falls as 1/t and the bounds are loose, so this guards the control variate."""
    sgd, ssaga = simulate("sgd", steps_of="ssaga"), simulate("ssaga")
    late = slice(RECORDS // 2, None)
    assert distance(sgd.last[:, late]).mean() > 5 * distance(ssaga.last[:, late]).mean()


def test_theorem_3_averaged_ssag():
    runs = simulate("ssag", average=True)
    gamma, span = runs.gamma, 2 * runs.gamma + T - 1
    start = MU * gamma * (gamma - 1) / (T * span) * distance(np.zeros(D))
    bound = start + 4 * sigma_a2(runs) / (MU * span)
    assert_bounded_and_falls_as_1_over_t(gap(runs.average), bound)


def test_theorem_4_averaged_ssaga():
    runs = simulate("ssaga", average=True)
    gamma, span = runs.gamma, 2 * runs.gamma + T - 1
    c4 = 3 * distance(np.zeros(D)) + 4 * N / (7 * (MU * N + L)) * gap(np.zeros(D))
    bound = MU * gamma * (gamma - 1) / (2 * T * span) * c4 + 32 * sigma_c2(runs) / (MU * span)
    assert_bounded_and_falls_as_1_over_t(gap(runs.average), bound)


def test_theorem_5_proximal_ssag():
    runs = simulate("ssag", l1=L1_WEIGHT)
    c, gamma = runs.c, runs.gamma
    noise = 2 * c**2 * sigma_a2(runs) * (gamma + 2) / ((gamma + 1) * (2 * c * MU - 1) + c * MU)
    nu = max(noise, (gamma + 1) * distance(np.zeros(D), L1_WEIGHT))
    assert_bounded_and_falls_as_1_over_t(distance(runs.last, L1_WEIGHT), nu / (gamma + T + 1))


def test_theorem_6_averaged_proximal_ssag():
    runs = simulate("ssag", average=True, l1=L1_WEIGHT)
    gamma, span = runs.gamma, 2 * runs.gamma + T - 1
    start = MU * gamma * (gamma - 1) / (2 * T * span) * distance(np.zeros(D), L1_WEIGHT)
    bound = start + 4 * sigma_a2(runs) / (MU * span)
    assert_bounded_and_falls_as_1_over_t(gap(runs.average, L1_WEIGHT), bound)


@pytest.mark.parametrize("decay", [None, 0.55], ids=["default", "slower"])
def test_proposition_4_rate_of_a(decay):
    runs, c2 = simulate("ssag", decay=decay), decay or 0.75
    a_star = expect(slopes(runs.last) * SQUARES) / expect(SQUARES)
    measured = exponent(runs.s**2 * (runs.a - a_star) ** 2)
    assert measured < -min(c2, 2 * (1 - c2)) + 0.1
    # The moving average's own noise, of order β_t, is the larger term here.
    assert measured == pytest.approx(-c2, abs=0.1)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"loss": "logistic"}, 25 / 4),
        ({"loss": "squared"}, 25),
        ({"loss": "smooth_hinge"}, 25),
        ({"loss": "squared_hinge"}, 2 * 25),
        ({"loss": "squared", "noise": nv.Dropout(0.5)}, 4 * 25),
        ({"loss": "squared", "noise": nv.Gaussian(2.0)}, 25 + 2 * 4),
        ({"loss": "squared", "intercept": True}, 25 + 1),
        ({"loss": "squared", "sample_weight": [3, 1]}, 1.5 * 25),
    ],
)
def test_smoothness_by_hand(settings, expected):
    problem = nv.Problem([[3.0, 4.0], [1.0, 0.0]], [0, 1], l2=0.5, **settings)
    assert nv.smoothness(problem) == pytest.approx(expected + 0.5)


@pytest.mark.parametrize(
    ("method", "average", "penalty", "c", "first"),
    [
        ("sgd", False, None, 4, 1 / 100.5),
        ("ssag", False, None, 4, 1 / 100.5),
        ("ssag", True, None, 4, 1 / 201),
        ("ssag", True, nv.L1(0.1), 4, 1 / 100.5),
        ("ssaga", False, None, 4, 1 / 304.5),
        ("ssaga", True, None, 4, 1 / 710.5),
        ("smiso", False, None, 4, 2 / 802),
        ("smiso", True, None, 4, 2 / 1604),
    ],
)
def test_theorem_steps_by_hand(method, average, penalty, c, first):
    """n = 2, μ = 0.5 and L = 100.5."""
    problem = nv.Problem([[3.0, 4.0], [1.0, 0.0]], [0, 1], loss="squared", l2=0.5)
    problem = problem.replace(noise=nv.Dropout(0.5), penalty=penalty)
    schedule = nv.theorem_schedule(problem, method, average=average)
    assert schedule(0) == pytest.approx(first)
    assert 1 / schedule(1000) == pytest.approx(1 / first + 1000 / c)


def test_smiso_step_is_at_most_a_half_and_its_c_is_2n():
    schedule = nv.theorem_schedule(make_problem().replace(l2=100.0), "smiso")
    assert schedule(0) == pytest.approx(0.5)
    assert 1 / schedule(64) == pytest.approx(2 + 64 / (2 * N))


def test_theorem_steps_need_strong_convexity():
    with pytest.raises(ValueError, match="strong convexity"):
        nv.theorem_schedule(make_problem().replace(l2=0.0), "ssag")
