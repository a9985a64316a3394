"""The estimators and the command on real data."""

import pytest
from test_delta_and_intercept import huber

from noisyvr_jax.__main__ import default_loss
from noisyvr_jax.estimators import NoisyClassifierCV, NoisyRegressorCV

pytestmark = pytest.mark.filterwarnings("error")


def test_a_click_log_does_not_get_the_constant_model(raw_data):
    assert NoisyClassifierCV().fit(*raw_data("avazu10k")).best_score_ > -0.415


def test_a_lasso_reaches_the_small_columns_of_housing(raw_data):
    X, y = raw_data("housing")
    assert NoisyRegressorCV(l2s=[0], l1s=10).fit(X, y).score(X, y) > 0.636


def test_house_prices_are_fitted_as_by_huber_regressor(raw_data):
    X, y = raw_data("housing")
    assert huber(X, y).score(X, y) > 0.63


def test_house_prices_are_not_taken_for_classes(raw_data):
    with pytest.raises(ValueError, match="--loss squared"):
        default_loss(raw_data("housing")[1])
