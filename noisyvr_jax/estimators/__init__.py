"""scikit-learn estimators over `fit`. They need the extra `sklearn`."""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "noisyvr_jax.estimators needs scikit-learn 1.6 or later, which the extra `sklearn` "
        "installs. Or run: pip install 'scikit-learn>=1.6'"
    ) from error

from noisyvr_jax.estimators.cross_validated import NoisyClassifierCV, NoisyRegressorCV
from noisyvr_jax.estimators.linear import NoisyClassifier, NoisyRegressor

__all__ = ["NoisyClassifier", "NoisyClassifierCV", "NoisyRegressor", "NoisyRegressorCV"]
