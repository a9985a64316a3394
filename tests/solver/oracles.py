"""Objectives and their minima in float64, by NumPy and SciPy alone."""

import itertools

import numpy as np
import scipy.optimize
import scipy.special

LOSSES = {
    "logistic": lambda z, y: (np.logaddexp(0, -y * z), -y * scipy.special.expit(-y * z)),
    "squared": lambda z, y: ((z - y) ** 2 / 2, z - y),
    "squared_hinge": lambda z, y: ((1 - y * z).clip(0) ** 2, -2 * y * (1 - y * z).clip(0)),
    "huber": lambda z, y: (scipy.special.huber(1, z - y), (z - y).clip(-1, 1)),
}


class Objective:
    """F(θ, b) on the rows as float32 holds them, with dropout by enumerating its masks."""

    def __init__(self, X, y, loss, l2=0.0, l1=0.0, p=0.0, positive=False):
        X = X.astype(np.float32).astype(float)
        masks = (
            np.array(list(itertools.product([0, 1], repeat=X.shape[1]))) if p else np.ones((1, 1))
        )
        chances = np.where(masks, 1 - p, p).prod(axis=1)
        self.rows = (X[:, None] * masks / (1 - p)).reshape(-1, X.shape[1])
        self.y, self.shares = np.repeat(y, len(masks)), np.tile(chances, len(X)) / len(X)
        self.loss, self.l2, self.l1, self.positive = LOSSES[loss], l2, l1, positive
        self.centre = np.median(X, axis=0) * (p == 0)
        self.scale = np.sqrt(np.median((X - self.centre) ** 2, axis=0) + l2) + 1e-30

    def __call__(self, coef, intercept):
        coef = np.asarray(coef, float)
        losses = self.loss(self.rows @ coef + float(intercept), self.y)[0]
        return self.shares @ losses + self.l2 / 2 * coef @ coef + self.l1 * np.abs(coef).sum()

    def baseline(self):
        middle, spread = np.median(self.y), np.ptp(self.y) + 10
        bounds, zeros = (middle - spread, middle + spread), 0 * self.scale
        return scipy.optimize.minimize_scalar(lambda b: self(zeros, b), bounds=bounds).fun

    def least(self, *starts):
        """The least F that L-BFGS-B finds from these (θ, b), on columns of a typical size of 1."""
        d, rows = len(self.scale), (self.rows - self.centre) / self.scale

        def split(u):
            """θ = (u⁺ − u⁻)/scale, which makes L1 smooth."""
            coef = (u[:d] - u[d:-1]) / self.scale
            losses, slopes = self.loss(rows @ (u[:d] - u[d:-1]) + u[-1], self.y)
            by_u = (self.shares * slopes) @ rows + self.l2 * coef / self.scale
            rates = np.tile(self.l1 / self.scale, 2)
            value = self.shares @ losses + self.l2 / 2 * coef @ coef + rates @ u[:-1]
            return value, np.r_[np.r_[by_u, -by_u] + rates, self.shares @ slopes]

        bounds = [(0, None)] * d + [(0, 0 if self.positive else None)] * d + [(None, None)]
        options, values = {"ftol": 1e-15, "gtol": 0, "maxiter": 300}, []
        for coef, intercept in starts:
            coef = np.asarray(coef, float)
            u = np.r_[(coef * self.scale).clip(0), (-coef * self.scale).clip(0), 0]
            u[-1] = float(intercept) + self.centre @ coef
            found = scipy.optimize.minimize(split, u, jac=True, bounds=bounds, options=options)
            values.append(found.fun)
        return min(values)


def assert_converged(objective, params, *starts, rounding=1e-12):
    """F − F* ≤ 1e-5·min(F₀ − F*, F*), down to `rounding` of F₀."""
    value, baseline = objective(*params), objective.baseline()
    least = min(objective.least(params, *starts), value)
    assert value - least <= 1e-5 * min(abs(baseline - least), least) + rounding * baseline
    return value


class PairObjective:
    """The AUC objective on the rows as float32 holds them, with every pair listed."""

    def __init__(self, X, y, l2=0.0, l1=0.0, weights=None, positive=False):
        X = X.astype(np.float32).astype(float)
        weights = np.ones(len(X)) if weights is None else np.float32(weights).astype(float)
        self.pairs = (X[y > 0][:, None] - X[y <= 0][None]).reshape(-1, X.shape[1])
        self.shares = np.outer(weights[y > 0], weights[y <= 0]).ravel()
        self.shares /= self.shares.sum()
        self.l2, self.l1, self.positive = l2, l1, positive
        self.scale = np.sqrt(np.median(self.pairs**2, axis=0) + l2)
        self.scale[self.scale == 0] = 1

    def __call__(self, coef):
        coef = np.asarray(coef, float)
        losses = (1 - self.pairs @ coef).clip(0) ** 2
        return self.shares @ losses + self.l2 / 2 * coef @ coef + self.l1 * np.abs(coef).sum()

    def gradient(self, coef):
        """Without the L1 term."""
        return self.l2 * coef - 2 * self.shares * (1 - self.pairs @ coef).clip(0) @ self.pairs

    def optimum(self):
        """Without the L1 term, by non-negative least squares: max(0, r)² = min (r + s)², s ≥ 0."""
        roots, d = np.sqrt(self.shares), len(self.scale)
        columns = np.r_[roots[:, None] * self.pairs, np.sqrt(self.l2 / 2) * np.eye(d)] / self.scale
        slacks = -np.eye(len(columns), len(roots))
        matrix = np.c_[columns, -columns * (not self.positive), slacks]
        u = scipy.optimize.nnls(matrix, np.r_[roots, np.zeros(d)], maxiter=100 * len(matrix))[0]
        return (u[:d] - u[d : 2 * d]) / self.scale

    def descend(self, coef):
        """The F that L-BFGS-B reaches. θ = (u⁺ − u⁻)/scale, which makes L1 smooth."""
        d, rates = len(self.scale), np.tile(self.l1 / self.scale, 2)

        def split(u):
            coef = (u[:d] - u[d:]) / self.scale
            slope, penalty = self.gradient(coef) / self.scale, self.l1 * np.abs(coef).sum()
            return self(coef) - penalty + rates @ u, np.r_[slope, -slope] + rates

        u = (np.r_[coef, -coef] * np.tile(self.scale, 2)).clip(0)
        bounds = [(0, None)] * d + [(0, 0 if self.positive else None)] * d
        options = {"ftol": 1e-15, "gtol": 0, "maxiter": 300}
        return scipy.optimize.minimize(split, u, jac=True, bounds=bounds, options=options).fun

    def assert_converged(self, coef, rounding=1e-12):
        """As `assert_converged`. Here F₀ is 1."""
        value = self(coef := np.asarray(coef, float))
        least = min(value, self.descend(coef), self.descend(self.optimum()))
        assert value - least <= 1e-5 * min(1 - least, least) + rounding
        return value
