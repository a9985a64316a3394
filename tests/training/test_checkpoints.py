"""Results survive Orbax, a new process, and new releases."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import saved_run
from tiny_problems import assert_close

FIXTURE = Path(__file__).parents[1] / "fixtures" / "result-0.1"


def test_the_result_of_release_0_1_opens():
    result = saved_run.restore(FIXTURE)
    stored = [
        (result.params.coef[0], [-0.07935341, 0.10951053, -0.03015716]),
        (result.params.intercept, [0.01938994, 0.00458233, -0.02397241]),
        (result.last_params.coef[3], [-0.17368048, -0.06798095, 0.24166137]),
        (result.last_params.intercept, [0.03552051, 0.01166557, -0.04718633]),
        (result.state.optimizer.m.coef, saved_run.X.T @ result.state.optimizer.a / 12),
    ]
    for actual, expected in stored:
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7)
    assert (result.state.step, result.state.epoch, result.epochs_run) == (60, 5, 5)
    assert result.state.shape.tolist() == [12, 4]
    assert not result.diverged and not result.converged


def test_the_result_of_release_0_1_resumes():
    resumed, whole = saved_run.train(5, saved_run.restore(FIXTURE)), saved_run.train(10)
    assert_close((resumed.params, resumed.state), (whole.params, whole.state), 2e-6)


def test_a_new_process_resumes_a_saved_result(tmp_path):
    half = saved_run.train(5)
    saved_run.save(tmp_path / "half", half)
    assert_close(saved_run.restore(tmp_path / "half"), half, 0)
    command = [sys.executable, saved_run.__file__, tmp_path / "whole", tmp_path / "half"]
    subprocess.run(command, check=True, timeout=600)
    resumed, whole = saved_run.restore(tmp_path / "whole"), saved_run.train(10)
    assert_close((resumed.params, resumed.state), (whole.params, whole.state), 2e-6)
