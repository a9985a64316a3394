"""Optax's optimizers through `lazy`: each reaches the optimum, or is refused with the cause.

Here are the refusals, and a few that differ in their state. `benchmarks/sweeps` has them all.
"""

import warnings

import jax
import numpy as np
import optax
import pytest
from optax_optimizers import optax_optimizers

import noisyvr_jax as nv

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

N, KEY = 512, jax.random.key(0)
RATES = np.float32([3e-3, 1, 1e-4, 10])
REFUSED = {
    "coordinate-wise": "adafactor dadapt_adamw dog dowg fromage lamb lars mechanize prodigy",
    "schedule-free": "schedule_free schedule_free_adamw schedule_free_sgd",
    "accumulate": "multi_steps",
    "ACProp": "acprop",
    "L-BFGS": "lbfgs",
    "SAM": "sam",
    "two sets": "lookahead",
    "NoneType": "galore",  # It cannot take a model without an intercept, lazy or not.
    "obj_fn": "sophia",
    "line search": "backtracking",
    "each example": "dpsgd",
}
CAUSES = {name: cause for cause, names in REFUSED.items() for name in names.split()}
CONVERGING = ["adam", "noisy_sgd", "plateau", "polyak_sgd"]
with warnings.catch_warnings(action="ignore"):
    NAMES = [name for name, _ in optax_optimizers(0.1) if not name.startswith("scale_by")]


@pytest.fixture(scope="module")
def problem():
    return nv.Problem(*nv.datasets.make_click_log(N, 300, 5), l2=1e-3)


def fitted(problem, name, rate):
    chain = optax.chain(nv.scale_by_ssaga(N), dict(optax_optimizers(rate))[name])
    return nv.fit(problem, nv.lazy(chain), key=KEY, batch_size=16, epochs=400).params


@pytest.mark.parametrize("name", [x for x in NAMES if x in CAUSES or x in CONVERGING])
def test_it_converges_or_is_refused(problem, name):
    if name in CAUSES:
        with pytest.raises(ValueError, match=CAUSES[name]):
            fitted(problem, name, 0.1)
        return
    best = problem.objective(nv.fit(problem, key=KEY).params)
    run = jax.jit(lambda rate: fitted(problem, name, rate))
    assert any(problem.objective(run(rate)) - best < 1e-3 * (np.log(2) - best) for rate in RATES)
