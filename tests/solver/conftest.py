"""The passes that the solver runs over."""

import jax
import pytest

import noisyvr_jax as nv


@pytest.fixture(params=["auto", "jax"])
def fit(request):
    """The default call: on the kernels, and on JAX's passes, as for an accelerator."""

    def fit(problem, **settings):
        return nv.fit(problem, key=jax.random.key(0), backend=request.param, **settings)

    return fit
