"""The LIBSVM loader and seeded generators."""

from noisyvr_jax.datasets.svmlight import load_svmlight
from noisyvr_jax.datasets.synthetic import make_click_log

__all__ = ["load_svmlight", "make_click_log"]
