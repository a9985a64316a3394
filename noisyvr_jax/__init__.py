"""Variance-reduced optax optimizers for linear models on randomly perturbed data."""

from noisyvr_jax import _startup  # noqa: F401  # Before all that imports NumPy or JAX.

# isort: split
from noisyvr_jax import _migrations
from noisyvr_jax.datasets.svmlight import load_svmlight
from noisyvr_jax.optimizers.alias import sgd
from noisyvr_jax.optimizers.averaging import average_iterates, averaged_params
from noisyvr_jax.optimizers.keywords import Touched, divide_by_chances
from noisyvr_jax.optimizers.lazy import apply_lazy_updates, lazy
from noisyvr_jax.optimizers.newton import newton
from noisyvr_jax.optimizers.proximal import proximal
from noisyvr_jax.optimizers.schedules import inverse_time
from noisyvr_jax.optimizers.smiso import smiso
from noisyvr_jax.optimizers.ssag import scale_by_ssag, ssag
from noisyvr_jax.optimizers.ssaga import scale_by_ssaga, ssaga
from noisyvr_jax.optimizers.taylor_saga import scale_by_taylor_saga, taylor_saga
from noisyvr_jax.problems.augmentation import Views
from noisyvr_jax.problems.linear import linear_grad
from noisyvr_jax.problems.losses.regression import Huber, Tweedie
from noisyvr_jax.problems.noises import Dropout, Gaussian, Poisson
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1, Projection
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.summaries import FitSummary, summary
from noisyvr_jax.training.fit import fit
from noisyvr_jax.training.own_loop import adaptive_steps, first_pass, smoothness, theorem_schedule
from noisyvr_jax.training.result import FitResult
from noisyvr_jax.tuning.paths import PathResult, path

_migrations.redirect(_migrations.MOVED)

__all__ = [
    "L1",
    "Dropout",
    "FitResult",
    "FitSummary",
    "Gaussian",
    "Huber",
    "Params",
    "PathResult",
    "Poisson",
    "Problem",
    "Projection",
    "Touched",
    "Tweedie",
    "Views",
    "adaptive_steps",
    "apply_lazy_updates",
    "average_iterates",
    "averaged_params",
    "divide_by_chances",
    "first_pass",
    "fit",
    "inverse_time",
    "lazy",
    "linear_grad",
    "load_svmlight",
    "newton",
    "path",
    "proximal",
    "scale_by_ssag",
    "scale_by_ssaga",
    "scale_by_taylor_saga",
    "sgd",
    "smiso",
    "smoothness",
    "ssag",
    "ssaga",
    "summary",
    "taylor_saga",
    "theorem_schedule",
]
