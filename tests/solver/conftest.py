"""The two ways in which the solver runs."""

import jax
import pytest

import noisyvr_jax as nv


@pytest.fixture(params=["host", pytest.param("compiled", marks=pytest.mark.slow)])
def fit(request):
    """The default call. On a mesh, even of one device, it is traced as for an accelerator."""
    mesh = None if request.param == "host" else jax.make_mesh((1,), ("rows",))

    def fit(problem, **settings):
        return nv.fit(problem, key=jax.random.key(0), mesh=mesh, **settings)

    fit.on_host = mesh is None
    return fit
