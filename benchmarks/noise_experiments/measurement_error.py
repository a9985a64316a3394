"""Whether training with noise corrects for a column that was measured with error. It does not."""

import jax
import numpy as np
from speed_measures.tables import Rows

import noisyvr_jax as nv

ROWS, EFFECT, ERROR = 1_000_000, 2.0, 0.7


def effects() -> Rows:
    """The effect of a treatment, which is 2, beside a confounder that is measured with error."""
    confounder, spread, error, residual = np.random.default_rng(0).normal(size=(4, ROWS))
    treatment = confounder + spread
    y = EFFECT * (treatment + confounder) + residual
    measured = confounder + ERROR * error
    for name, column, sigma, variance in [
        ("Least squares, on the true confounder", confounder, 0, 0),
        ("Least squares, on the measured one", measured, 0, ERROR**2),
        ("With Gaussian noise of the error's size on it", measured, ERROR, 2 * ERROR**2),
    ]:
        noise = nv.Gaussian(np.array([0.0, sigma]))
        problem = nv.Problem(np.c_[treatment, column], y, loss="squared", noise=noise)
        found = float(nv.fit(problem, key=jax.random.key(0)).params.coef[0])
        limit = EFFECT * (1 + variance / (1 + 2 * variance))
        yield {"Fit": name, "Estimated effect": found, "By the closed form": limit}
