"""What the command does where no flag says otherwise."""

# ruff: noqa: F401, F811  # The fixtures are imported.

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor, Ridge
from test_cli import LABELS, TARGETS, X, folder, printed, run, saved, write

import noisyvr_jax as nv
from noisyvr_jax.__main__ import default_loss
from noisyvr_jax._cli import flags

COUNTS = np.floor(np.exp(TARGETS / 3 + 1))


@pytest.mark.parametrize(
    ("loss", "y", "theirs"),
    [
        ("squared", TARGETS + 1000, Ridge(80e-4)),
        ("poisson", COUNTS, PoissonRegressor(alpha=1e-4, tol=1e-10)),
    ],
)
def test_a_regression_has_an_intercept_and_no_noise(run, loss, y, theirs):
    write("train.svm", X, y)
    assert run(f"train.svm --loss {loss} --predictions out.txt")[::2] == (0, "")
    np.testing.assert_allclose(np.loadtxt("out.txt"), theirs.fit(X, y).predict(X), rtol=1e-3)


@pytest.mark.parametrize(
    ("command", "intercept"),
    [("", True), ("--method sgd", True), ("--no-intercept", False), ("--method smiso", False)],
)
def test_there_is_an_intercept_unless_it_is_declined_or_impossible(command, intercept):
    assert flags.parse(command.split()).intercept is intercept


def test_more_than_two_labels_take_softmax(run):
    write("train.svm", X, np.array([-1.5, 0, 1e6])[np.digitize(TARGETS, [-1, 1])])
    status, out, _ = run("train.svm --noise none --save model.npz")
    assert (status, saved()["loss"]) == (0, "softmax") and printed(out, "train accuracy") > 0.7
    assert default_loss(np.arange(500.0)) == default_loss(np.arange(500) % 20 * 9) == "softmax"


def test_huber_takes_delta_from_the_residuals(run):
    write("train.svm", X, np.r_[1e14, 1e5 * TARGETS[1:]])
    assert run("train.svm --loss huber --save model.npz")[::2] == (0, "")
    assert saved()["delta"] == pytest.approx(1.345 * 1e5 / 2, rel=0.3)
    np.testing.assert_allclose(saved()["coef"] / 1e5, [2, -1, 1, 0, 0, 0.5], atol=0.2)


def test_predicted_counts_sum_to_the_targets_under_noise(run):
    write("train.svm", X, COUNTS)
    _, out, _ = run("train.svm --loss poisson --dropout 0.4 --save model.npz --predictions out.txt")
    assert np.loadtxt("out.txt").sum() == pytest.approx(COUNTS.sum(), rel=1e-5)
    problem = nv.Problem(X, COUNTS, loss="poisson", noise=nv.Dropout(0.4), l2=1e-4, intercept=True)
    value = problem.objective(nv.Params(saved()["coef"], saved()["intercept"]))
    assert saved()["objective"][-1] == pytest.approx(float(value), rel=1e-5)
    assert f"{saved()['objective'][-1]:#.7g}" in out


@pytest.mark.parametrize("loss", ["", "--loss softmax --epochs 1"])
def test_too_many_classes_get_one_line(run, loss):
    Path("many.svm").write_text("".join(f"{k} {k + 1}:1\n" for k in range(200_000)))
    status, out, err = run(f"many.svm {loss}")
    assert (status, out, err.count("\n")) == (1, "", 1) and "200,000 classes" in err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("command", ["-m noisyvr_jax train.svm", "-Bmnoisyvr_jax", "-m other"])
def test_ctrl_c_during_the_imports_is_quiet_only_in_the_command(ctrl_c, command):
    # The working folder comes first on the path, so this stands for the slow import.
    Path("jax.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\n")
    Path("other").mkdir()
    Path("other/__init__.py").write_text("import noisyvr_jax\n")
    Path("numpy.py").write_text("import jax\n")
    found = subprocess.run([sys.executable, *command.split()], capture_output=True, text=True)
    if "other" in command:
        assert found.stderr.endswith("KeyboardInterrupt\n")
    else:
        assert (found.returncode, found.stderr) == (130, "note: interrupted\n")
