"""XLA makes a loop one native function only if its operations on large arrays are in one order."""

import re

import jax
import pytest

import noisyvr_jax as nv
from noisyvr_jax import _xla


@pytest.mark.optimised
@pytest.mark.skipif(not _xla.FUSES_LOOPS, reason="Here the library asks for one function itself.")
def test_the_compiled_write_of_a_rows_slope_waits_for_the_columns():
    X, y = nv.datasets.make_click_log(301, 703, 5)
    problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-3)
    run = jax.jit(lambda problem, key: nv.fit(problem, "ssaga", key=key, epochs=1).params)
    program = run.lower(problem, jax.random.key(0)).compile().as_text()
    # A kernel that returns the table of slopes, and takes that of the columns.
    assert re.search(r"^%fused_computation.*f32\[703,\d\].* -> f32\[301,1\]", program, re.MULTILINE)
