"""Variance-reduced optax optimizers for linear models on randomly perturbed data."""

from noisyvr_jax.datasets.svmlight import load_svmlight
from noisyvr_jax.optimizers.averaging import average_iterates, averaged_params
from noisyvr_jax.optimizers.proximal import proximal
from noisyvr_jax.optimizers.schedules import inverse_time
from noisyvr_jax.optimizers.sgd import sgd
from noisyvr_jax.optimizers.smiso import smiso
from noisyvr_jax.optimizers.ssag import scale_by_ssag, ssag
from noisyvr_jax.optimizers.ssaga import scale_by_ssaga, ssaga
from noisyvr_jax.problems.noises import Dropout, Gaussian, Poisson
from noisyvr_jax.problems.params import Params
from noisyvr_jax.problems.penalties import L1, Projection
from noisyvr_jax.problems.problem import Problem
from noisyvr_jax.training.fit import fit
from noisyvr_jax.training.result import FitResult
from noisyvr_jax.training.theory import smoothness, theorem_schedule

__all__ = [
    "L1",
    "Dropout",
    "FitResult",
    "Gaussian",
    "Params",
    "Poisson",
    "Problem",
    "Projection",
    "average_iterates",
    "averaged_params",
    "fit",
    "inverse_time",
    "load_svmlight",
    "proximal",
    "scale_by_ssag",
    "scale_by_ssaga",
    "sgd",
    "smiso",
    "smoothness",
    "ssag",
    "ssaga",
    "theorem_schedule",
]
