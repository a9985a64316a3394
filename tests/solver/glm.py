"""Objectives with settings by column, offsets and bounds, in float64 by NumPy and SciPy alone."""

import itertools

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats
from masks import ROW_LOSSES

import noisyvr_jax as nv


def tweedie(power):
    """Half the unit deviance, as textbooks write it, and its slope."""

    def loss(z, y):
        mean = np.exp(z.clip(-200, 200))
        if power == 1:
            value = scipy.special.xlogy(y, y / mean) - y + mean
        elif power == 2:
            value = np.log(mean / y) + y / mean - 1
        else:
            a, b = 2 - power, 1 - power
            value = y**a / (a * b) - y * mean**b / b + mean**a / a
        return value, (mean - y) * mean ** (1 - power)

    return loss


def row_loss(loss):
    if isinstance(loss, nv.Huber):
        delta = loss.delta
        return lambda z, y: (scipy.special.huber(delta, z - y), (z - y).clip(-delta, delta))
    power = loss.power if isinstance(loss, nv.Tweedie) else {"poisson": 1, "gamma": 2}.get(loss)
    return ROW_LOSSES[loss] if power is None else tweedie(power)


def outcomes(noise, x):
    """Each value that an entry can take, and its chance. Normal noise gets Gauss's nodes."""
    (level,) = vars(noise).values()
    for value, own in zip(x, np.broadcast_to(level, len(x)), strict=True):
        if own == 0 or (value == 0 and not isinstance(noise, nv.Gaussian)):
            yield [value], [1]
        elif isinstance(noise, nv.Dropout):
            yield [0, value / (1 - own)], [own, 1 - own]
        elif isinstance(noise, nv.Poisson):
            counts = np.arange(int(value / own + 10 * (value / own) ** 0.5) + 15)
            yield own * counts, scipy.stats.poisson.pmf(counts, value / own)
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(16)
            yield value + own * nodes, weights / weights.sum()


class Listed:
    """F for `Problem`'s arguments, with every outcome of the noise listed as a row."""

    def __init__(self, X, y, *, loss="logistic", noise=None, l2=0.0, penalty=None, **others):
        X, n = np.asarray(X, float), len(y)
        owners, self.rows, chances = np.arange(n), X, np.ones(n)
        if noise is not None:
            parts = [list(zip(*outcomes(noise, x), strict=True)) for x in X]
            self.rows, chances = (
                np.array([row for part in parts for row in itertools.product(*part[k])])
                for k in (0, 1)
            )
            owners = np.repeat(owners, [np.prod(list(map(len, part[0]))) for part in parts])
            chances = chances.prod(axis=1)
        weights = others.get("sample_weight", np.ones(n))
        self.shares = chances * (weights / weights.sum())[owners]
        self.y, self.loss, self.intercept = y[owners], row_loss(loss), others.get("intercept")
        self.outputs = (int(y.max()) + 1,) if loss == "softmax" else y.shape[1:]
        self.shape = X.shape[1], *self.outputs
        self.offset = self.spread(others.get("offset", np.zeros(n))[owners])
        self.l2, self.l1 = self.spread(l2), self.spread(0 if penalty is None else penalty.weight)
        sides = zip(others.get("bounds") or (None, None), (-np.inf, np.inf), strict=True)
        self.bounds = [self.spread(far if x is None else x) for x, far in sides]
        sizes = X.std(axis=0) if self.intercept else np.sqrt(np.mean(X**2, axis=0))
        self.scale, self.centre = self.spread(np.where(sizes > 0, sizes, 1)), X.mean(axis=0)

    def spread(self, x):
        x = np.asarray(x, float)
        return x[:, None] if self.outputs and x.ndim == 1 else x

    def smooth(self, coef, intercept):
        """F without L1, and its gradients."""
        values, slopes = self.loss(self.rows @ coef + intercept + self.offset, self.y)
        slopes, ridge = self.spread(self.shares) * slopes, self.l2 * coef
        value = np.sum(self.shares @ values) + np.sum(ridge * coef) / 2
        return value, self.rows.T @ slopes + ridge, slopes.sum(axis=0)

    def __call__(self, params):
        coef, intercept = (np.asarray(0 if x is None else x, float) for x in params)
        return self.smooth(coef, intercept)[0] + np.sum(self.l1 * abs(coef))

    def least(self, start=None):
        """The minimiser by L-BFGS-B, with θ = (u⁺ − u⁻)/scale, which makes L1 smooth."""
        size, centre = np.prod(self.shape), self.centre * bool(self.intercept)

        def params(u):
            coef = (u[:size] - u[size : 2 * size]).reshape(self.shape) / self.scale
            return nv.Params(coef, u[2 * size :].reshape(self.outputs) - centre @ coef)

        def split(u):
            value, by_coef, by_intercept = self.smooth(*params(u))
            by_u = ((by_coef - np.multiply.outer(centre, by_intercept)) / self.scale).ravel()
            rates = np.tile(np.broadcast_to(self.l1 / self.scale, self.shape).ravel(), 2)
            slopes = np.r_[np.r_[by_u, -by_u] + rates, np.ravel(by_intercept)]
            return value + rates @ u[: 2 * size], slopes

        def halves(x):
            x = np.broadcast_to(x * self.scale, self.shape).ravel()
            return x.clip(0), (-x).clip(0)

        (low, minus_high), (high, minus_low) = map(halves, self.bounds)
        free = np.full(self.outputs, np.inf if self.intercept else 0).ravel()
        box = scipy.optimize.Bounds(np.r_[low, minus_low, -free], np.r_[high, minus_high, free])
        coef, intercept = (np.asarray(0 if x is None else x, float) for x in start or (0, 0))
        shift = intercept + centre @ np.broadcast_to(coef, self.shape)
        u = np.r_[*halves(coef), np.ravel(shift)].clip(box.lb, box.ub)
        options = {"ftol": 1e-16, "gtol": 1e-12, "maxiter": 500}
        return params(scipy.optimize.minimize(split, u, jac=True, bounds=box, options=options).x)

    def gap(self, params):
        """(F − F*)/F*, for parameters that are within the bounds."""
        coef = np.asarray(params.coef)
        lower, upper = (x.astype(coef.dtype) for x in self.bounds)
        assert np.all((coef >= lower) & (coef <= upper))
        least = min(self(self.least(start)) for start in (None, params))
        return (self(params) - least) / least


def targets(loss, z, rng):
    """Of the kind that the loss takes, for the scores z."""
    if loss in ("logistic", "squared_hinge"):
        return np.where(z + rng.logistic(size=z.shape) > 0, 1.0, -1.0)
    if loss == "softmax":
        return np.argsort(np.argsort(z + rng.logistic(size=z.shape))) * 3 // len(z)
    if loss == "squared" or isinstance(loss, nv.Huber):
        return np.float32(z + rng.standard_t(2, z.shape)).astype(float)
    counts, sizes = rng.poisson(np.exp(z)), np.float32(rng.gamma(2, 0.5, z.shape)).astype(float)
    is_gamma = loss in ("gamma", nv.Tweedie(2))
    y = counts if loss == "poisson" else sizes * (np.exp(z) if is_gamma else counts)
    return np.float32(y).astype(float)


LOSSES = ["logistic", "squared", "poisson", "gamma", nv.Tweedie(1.4), nv.Huber(0.7)]


def random_problem(seed):
    """`Problem`'s arguments: raw columns, and each setting absent, shared or by column."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    loss = pick(*LOSSES, "softmax", "squared_hinge")
    kind = pick(None, nv.Dropout, nv.Gaussian, nv.Poisson)
    if loss in ("softmax", "squared_hinge") or isinstance(loss, nv.Huber):
        kind = None
    n, d = (pick(30, 200), pick(5, 12, 45)) if kind is None else (24, 4)
    plain = rng.exponential(size=(n, d)) * (rng.random((n, d)) < pick(0.5, 1))
    units, shifts = 10.0 ** rng.integers(-3, 4, d), pick(0, 100) * (rng.random(d) < 0.3)
    plain[:, 1] += pick(0, 3) * plain[:, 0]
    outputs = pick((), (), (2,)) if loss in LOSSES[1:] else ()
    offset = np.float32(rng.normal(size=(n, *pick((), outputs))) * pick(0, 0.5)).astype(float)
    z = (plain - plain.mean(axis=0)) @ rng.normal(size=(d, *outputs)) / (2 * d**0.5) + 0.5

    def by_column(sizes):
        return pick(0.0, float(np.median(sizes)), sizes * (rng.random(d) < 0.7))

    noise, noisy = None, np.arange(d) < (4 if kind is nv.Dropout else 2)
    if kind is not None:
        shifts, levels = shifts * ~noisy, rng.uniform(0.2, 0.6, d) * noisy
        noise = kind(levels * (rng.random(d) < 0.8) if kind is nv.Dropout else levels * units)
    walls = np.float32(rng.normal(size=d) * 0.1 / units).astype(float)
    one_sided = np.where(rng.random(d) < 0.5, walls, -np.inf), None
    return {
        "X": np.float32((plain + shifts) * units).astype(float),
        "y": targets(loss, z, rng),
        "loss": loss,
        "noise": noise,
        "l2": by_column(1e-2 * units**2) + (1e-4 * units**2 if 4 * d > n else 0),
        "penalty": pick(None, nv.L1(by_column(0.03 * units))),
        "bounds": pick(None, (0, None), (walls, walls + 2.0**-3 / units), one_sided),
        "intercept": bool(np.any(shifts) or pick(True, False)),
        "offset": offset,
        "sample_weight": rng.integers(0, 4, n).astype(float),
    }
