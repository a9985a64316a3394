"""Stacked vectors in NumPy."""

import numpy as np
from jax.typing import ArrayLike

from noisyvr_jax.problems import params


def stack(coef: ArrayLike, intercept: ArrayLike | None = None) -> np.ndarray:
    return np.asarray(params.stack(params.Params._make([coef, intercept])))


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """`vdot`, but on long vectors BLAS's threads would wake and spin on the kernels' cores."""
    return np.vdot(a, b) if a.size <= 8192 else np.einsum("i,i", a.ravel(), b.ravel())
