"""Objectives under dropout in float64, with every mask listed, by NumPy and SciPy alone."""

import itertools

import numpy as np
import scipy.optimize
import scipy.special
from oracles import LOSSES


def softmax(z, y):
    hot = y[:, None] == np.arange(z.shape[1])
    return scipy.special.logsumexp(z, axis=1) - z[hot], scipy.special.softmax(z, axis=1) - hot


def smooth_hinge(z, y):
    short = (1 - y * z).clip(0)
    return np.where(short < 1, short**2 / 2, short - 0.5), -y * short.clip(0, 1)


def poisson(z, y):
    return np.exp(z.clip(max=300)) - y * z, np.exp(z.clip(max=300)) - y


ROW_LOSSES = LOSSES | {"softmax": softmax, "smooth_hinge": smooth_hinge, "poisson": poisson}


class Masked:
    """F(θ, b) on the rows as float32 holds them. A mask is of a row's own entries."""

    def __init__(self, X, y, loss, p, l2, weights=None):
        """`p` and `l2` may differ by column."""
        X, rows, shares = np.float32(X).astype(float), [], []
        for x, weight in zip(X, np.ones(len(X)) if weights is None else weights, strict=True):
            masks = np.array(list(itertools.product([0, 1], repeat=np.count_nonzero(x))))
            own = np.broadcast_to(p, x.shape)[x != 0]
            rows.append(np.zeros((len(masks), len(x))))
            rows[-1][:, x != 0] = masks * x[x != 0] / (1 - own)
            shares.append(weight * np.where(masks, 1 - own, own).prod(axis=1))
        self.y = np.repeat(y, [len(x) for x in rows])
        self.rows, self.shares = np.concatenate(rows), np.concatenate(shares)
        self.shares /= self.shares.sum()
        self.outputs = (int(y.max()) + 1,) if loss == "softmax" else ()
        self.loss, self.l2 = loss, np.reshape(l2, (-1, *[1] * len(self.outputs)))
        sizes = np.ma.median(np.ma.masked_equal(abs(X), 0), axis=0).filled(1)
        self.scale = np.r_[sizes, 1].reshape(-1, *[1] * len(self.outputs))

    def mean_loss(self, z):
        """And its derivative by each score."""
        if self.loss != "auc":
            losses, slopes = ROW_LOSSES[self.loss](z, self.y)
            return self.shares @ losses, (self.shares * slopes.T).T
        up, slopes = self.y > 0, np.zeros_like(z)
        short = (1 - z[up, None] + z[None, ~up]).clip(0)
        pulls = np.outer(*(self.shares[k] / self.shares[k].sum() for k in (up, ~up))) * short
        slopes[up], slopes[~up] = -2 * pulls.sum(axis=1), 2 * pulls.sum(axis=0)
        return np.sum(pulls * short), slopes

    def with_gradient(self, point):
        """`point` is θ with b as its last row."""
        loss, slopes = self.mean_loss(self.rows @ point[:-1] + point[-1])
        gradient = np.r_[self.rows.T @ slopes + self.l2 * point[:-1], slopes.sum(axis=0)[None]]
        return loss + np.sum(self.l2 / 2 * point[:-1] ** 2), gradient

    def __call__(self, params):
        return self.with_gradient(self.point(params))[0]

    def point(self, params):
        return np.r_[np.asarray(params.coef, float), np.asarray(params.intercept, float)[None]]

    def descend(self, point, free=1):
        """Where L-BFGS gets, on columns of a typical size of 1, and F there."""

        def scaled(u):
            value, gradient = self.with_gradient(u.reshape(point.shape) / self.scale)
            return value / unit, (free * gradient / self.scale).ravel() / unit

        unit, options = abs(self.with_gradient(point)[0]) or 1, {"ftol": 1e-13, "gtol": 0}
        u = scipy.optimize.minimize(
            scaled, (point * self.scale).ravel(), jac=True, method="L-BFGS-B", options=options
        ).x
        point = u.reshape(point.shape) / self.scale
        return point, self.with_gradient(point)[0]

    def share_left(self, params):
        """(F − F*)/(F₀ − F*). One start is the optimum without the huge cells and their tails."""
        zero, own = 0 * self.point(params), self.point(params)
        zero[-1] = np.median(self.y) * (self.loss == "huber")
        constant, baseline = self.descend(zero, free=np.r_[0 * self.scale[1:], self.scale[-1:]])
        rows, bounds = self.rows, 30 * self.scale[:-1].ravel()
        self.rows = rows.clip(-bounds, bounds)
        tame = self.descend(constant)[0]
        self.rows = rows
        least = min(self.descend(start)[1] for start in (own, tame, constant))
        return (self(params) - least) / (baseline - least)
