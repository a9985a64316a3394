"""`python -m noisyvr_jax`. Tests share one data set and few settings, as each is compiled."""

import errno
import itertools
import re
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance, roc_auc_score

import noisyvr_jax as nv
from noisyvr_jax.__main__ import main
from noisyvr_jax._cli import flags
from noisyvr_jax._cli.model import TrainedModel
from noisyvr_jax.datasets.svmlight import SvmlightData

rng = np.random.default_rng(0)
X = rng.normal(size=(80, 6)).round(2) * (rng.random((80, 6)) < 0.7)
TARGETS = (X @ [2.0, -1.0, 1.0, 0.0, 0.0, 0.5] + rng.normal(size=80) / 2).round(2)
LABELS = np.where(TARGETS > 0, 7, 2)


def write(name, X, y, zero_based=False):
    dump_svmlight_file(X, y, name, zero_based=zero_based)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("train.svm", X, LABELS)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(command):
        status = main(command.split())
        return status, *capsys.readouterr()

    return run


def objectives(out):
    return [float(x) for x in re.findall(r"^\d+ +(\S+)$", out, re.MULTILINE)]


def printed(out, label):
    return float(re.search(rf"^{label} +(\S+)$", out, re.MULTILINE)[1])


def saved():
    with np.load("model.npz", allow_pickle=False) as file:
        return dict(file)


def fitted(epochs, seed=0):
    settings = {"noise": nv.Dropout(0.3), "l2": 1e-4, "intercept": True}
    problem = nv.Problem(*nv.load_svmlight("train.svm"), **settings)
    return problem, nv.fit(problem, key=jax.random.key(seed), epochs=epochs).params


def test_prints_and_saves_what_fit_gives(run, folder):
    status, out, err = run("train.svm --epochs 6 --seed 3 --save model.npz --plot plot.png")
    assert (status, err) == (0, "")
    problem, params = fitted(6, seed=3)
    model = saved()
    np.testing.assert_allclose(model["coef"], params.coef, atol=1e-4)
    np.testing.assert_allclose(model["objective"], objectives(out), rtol=1e-6)
    assert objectives(out)[5] == pytest.approx(float(problem.objective(params)), abs=1e-5)
    assert "sampled" not in out
    scores = X @ model["coef"] + model["intercept"]
    assert printed(out, "train accuracy") == np.mean((scores > 0) == (LABELS == 7))
    assert {k: v.tolist() for k, v in model.items() if k not in ("coef", "objective")} == {
        "format_version": 1,
        "intercept": pytest.approx(float(params.intercept), abs=1e-4),
        "classes": [2.0, 7.0],
        "zero_based": False,
        "loss": "logistic",
        "noise": "dropout",
        "noise_level": 0.3,
        "l2": 1e-4,
        "l1": 0.0,
    }
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    assert {path.name for path in folder.iterdir()} == {"train.svm", "model.npz", "plot.png"}


@pytest.mark.parametrize("zero_based", [False, True])
@pytest.mark.parametrize("width", [4, 9])
def test_the_test_file_has_the_training_files_columns(run, zero_based, width):
    # Without its first column, the test file does not show its own base. It has one class.
    rows = np.c_[np.zeros(80), X[:, 1:], np.ones((80, 3))][LABELS == 7, :width]
    write("train.svm", X, LABELS, zero_based)
    write("test.svm", rows, np.full(len(rows), 7), zero_based)
    status, out, err = run("train.svm --test test.svm --epochs 3 --save model.npz")
    expected = np.mean(rows[:, :6] @ saved()["coef"][:width] + saved()["intercept"] > 0)
    assert status == 0
    assert printed(out, "test accuracy") == pytest.approx(expected, abs=1e-4)
    assert ("ignoring entries beyond the training file's 6 columns" in err) == (width > 6)
    assert saved()["zero_based"] == zero_based


def test_regression_with_a_penalty_and_an_intercept(run):
    write("train.svm", X, TARGETS + 5)
    status, out, _ = run(
        "train.svm --loss squared --noise none --l1 0.2 --intercept --save model.npz"
    )
    model = saved()
    errors = X @ model["coef"] + model["intercept"] - (TARGETS + 5)
    assert status == 0
    assert printed(out, "train RMSE") == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-4)
    assert model["intercept"] == pytest.approx(5, abs=0.3)
    assert (model["classes"].size, model["coef"][3], model["l1"]) == (0, 0, 0.2)


@pytest.mark.parametrize(
    ("x", "offset", "widens"),
    [
        (np.arange(2015, 2025), -4030, False),
        (np.arange(1, 11), 1e6, False),
        (1.7e9 + np.arange(10), -3.4e9, True),
    ],
)
def test_without_epochs_it_converges_on_raw_columns(run, x, offset, widens):
    write("train.svm", x[:, None], 2 * x + offset)
    status, out, err = run(
        "train.svm --loss squared --noise none --l2 0 --intercept --save model.npz"
    )
    assert (status, "float64" in err, "converge" in err) == (0, widens, False)
    assert saved()["coef"] == pytest.approx(2, rel=1e-3)
    assert printed(out, "train RMSE") < 0.1


def test_a_run_of_set_length_starts_again_in_float64_too(run):
    write("train.svm", 1.7e9 + np.arange(10)[:, None], 2 * np.arange(10))
    status, _, err = run(
        "train.svm --loss squared --noise none --intercept --epochs 2 --save model.npz"
    )
    assert (status, "starting again in float64" in err) == (0, True)
    assert saved()["coef"].dtype == np.float64


def test_a_problem_without_an_optimum_gets_a_note(run):
    write("train.svm", X, np.where(X @ np.ones(6) > 0, 7, 2))
    status, _, err = run("train.svm --noise none --l2 0 --intercept")
    assert status == 0
    assert re.fullmatch("note: .*no finite optimum.*--l2.*\n", err)


def test_an_average_is_saved_with_exact_zeros(run):
    assert run("train.svm --l1 0.05 --epochs 100 --save model.npz")[0] == 0
    averaged = saved()["coef"]
    assert run("train.svm --l1 0.05 --save model.npz")[0] == 0
    assert 0 < np.count_nonzero(averaged) < 6
    np.testing.assert_array_equal(averaged == 0, saved()["coef"] == 0)


def test_auc_without_noise_is_certified(run):
    status, out, err = run("train.svm --loss auc --noise none --tol 1e-8")
    assert status == 0 and "sampled" not in out and not err
    assert printed(out, "gap at most") <= 1e-8


def test_auc_is_sampled_and_undefined_for_one_class(run):
    write("test.svm", X[:3], [7, 7, 7])
    status, out, _ = run("train.svm --loss auc --test test.svm --epochs 3 --save model.npz")
    assert status == 0
    assert "sampled objective" in out
    expected = roc_auc_score(LABELS, X @ saved()["coef"])
    assert printed(out, "train AUC") == pytest.approx(expected, abs=1e-4)
    assert re.search("test AUC +undefined", out)


def test_scores_count_ties_as_half_and_new_classes_as_errors():
    rows = SvmlightData(np.sign(X), LABELS, True)
    model = TrainedModel.from_params(
        nv.Problem(X, LABELS, loss="auc"), nv.Params(np.eye(6)[0]), True
    )
    auc = model.metric(rows.X, rows.y)[1]
    assert auc == pytest.approx(roc_auc_score(LABELS, rows.X[:, 0]))

    model = TrainedModel.from_params(
        nv.Problem(np.eye(3), [1, 5, 9], loss="softmax"), nv.Params(np.eye(3)), True
    )
    rows = SvmlightData(np.eye(3), np.array([1, 5, 4]), True)
    with pytest.warns(UserWarning, match="label 4"):
        assert model.can_score(rows.y, "the file", "the model", must=True)
    assert model.metric(rows.X, rows.y) == ("accuracy", 2 / 3)


def test_tol_stops_early_and_certifies_seldom(run, monkeypatch):
    status, out, err = run("train.svm --l2 0.1 --tol 1e-3 --epochs 200")
    assert (status, err) == (0, "")
    assert len(objectives(out)) < 200
    assert printed(out, "gap at most") <= 1e-3

    calls = []
    monkeypatch.setattr(nv.Problem, "gap_bound", lambda *_: calls.append(1) or 1.0)
    status, out, err = run("train.svm --tol 1e-3 --epochs 40")
    assert (status, len(objectives(out))) == (0, 40)
    assert len(calls) < 15
    assert "not certified" in err


@pytest.mark.parametrize("finished", [0, 2])
def test_ctrl_c_keeps_the_last_finished_epoch(run, monkeypatch, finished):
    calls, objective = itertools.count(), nv.Problem.objective

    def interrupted(*args, **kwargs):
        if next(calls) == finished:
            raise KeyboardInterrupt
        return objective(*args, **kwargs)

    monkeypatch.setattr(nv.Problem, "objective", interrupted)
    status, out, _ = run("train.svm --epochs 20 --save model.npz --plot plot.svg")
    assert (status, len(objectives(out))) == (130, finished)
    assert Path("model.npz").exists() == Path("plot.svg").exists() == bool(finished)
    if finished:
        np.testing.assert_allclose(saved()["coef"], fitted(finished)[1].coef, atol=1e-4)


def test_a_failed_write_leaves_the_old_file(run, monkeypatch, folder):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("model.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    status, _, err = run("train.svm --epochs 1 --save model.npz")
    assert (status, err) == (1, "error: model.npz: No space left on device\n")
    assert Path("model.npz").read_bytes() == b"old"
    assert {path.name for path in folder.iterdir()} == {"train.svm", "model.npz"}


def test_a_diverged_run_fails_and_saves_nothing(run):
    write("train.svm", X, TARGETS * 1e37)
    status, _, err = run(
        "train.svm --loss squared --noise none --l1 0.2 --intercept --epochs 20 --save model.npz"
    )
    assert status == 1
    assert re.fullmatch("error: the run diverged in epoch 1.*\n", err)
    assert not Path("model.npz").exists()


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("train.svm --frobnicate", 2, "unrecognized arguments"),
        ("train.svm --loss hinge", 2, "smooth_hinge"),
        ("train.svm --epochs 0", 2, "--epochs"),
        ("train.svm --l2 nan", 2, "--l2"),
        ("train.svm --seed 99999999999999999999", 2, "--seed"),
        ("train.svm --dropout 1", 2, "--dropout"),
        ("train.svm --dropout 0.1 --noise gaussian", 2, "--dropout"),
        ("train.svm --noise none --noise-level 0.1", 2, "--noise-level"),
        ("--test train.svm", 2, "needs a training FILE"),
        ("--save model.npz", 2, "--method"),
        ("absent.svm", 1, "absent.svm: No such file"),
        ("train.svm --test absent.svm", 1, "absent.svm: No such file"),
        ("table.csv", 1, "table.csv, line 1"),
        ("train.svm --n-features 3", 1, "beyond --n-features 3"),
        ("huge.svm", 1, "pass --n-features 900000000"),
        ("train.svm --test zero.svm", 1, "--zero-based"),
        ("zero.svm --no-zero-based", 1, "--zero-based"),
        ("train.svm --test three.svm", 1, "label 1"),
        ("three.svm --loss logistic", 1, "--loss softmax"),
        ("prices.svm", 1, "--loss squared"),
        ("train.svm --noise poisson", 1, "negative"),
        ("train.svm --tol 1e-3 --l2 0", 1, "--l2 above 0"),
        ("train.svm --tol 1e-3 --loss auc", 1, "certificate"),
        ("train.svm --method smiso --intercept", 1, "intercept"),
        ("train.svm --save train.svm", 1, "is an input"),
        ("train.svm --save link.npz", 1, "is an input"),
        ("zero.svm --test train.svm --plot link.npz", 1, "is an input"),
        ("train.svm --save three.svm", 1, "must end in .npz"),
        ("train.svm --save absent/model.npz", 1, "cannot write"),
        ("train.svm --plot .", 1, "not a regular file"),
        ("train.svm --plot plot.doc", 1, "must end in .png"),
    ],
)
def test_a_mistake_gives_one_line_before_training(run, command, status, message):
    Path("table.csv").write_text("1,0.5,0.2\n")
    Path("huge.svm").write_text("1 900000000:1\n")
    Path("zero.svm").write_text("2 0:1\n7 1:1\n")
    Path("three.svm").write_text("1 1:1\n2 1:2\n3 2:1\n")
    write("prices.svm", X, (1000 * TARGETS).round())
    Path("link.npz").symlink_to("train.svm")
    actual, out, err = run(command)
    assert (actual, objectives(out)) == (status, [])
    assert re.fullmatch(f"error: .*{re.escape(message)}.*\n", err)


def test_a_missing_extra_is_found_before_training(run, monkeypatch):
    monkeypatch.delitem(sys.modules, "noisyvr_jax.plotting", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    status, out, err = run("train.svm --plot plot.png")
    assert (status, out) == (1, "")
    assert re.fullmatch("error: .*the extra `plot`.*\n", err)


@pytest.mark.parametrize(
    ("command", "noise"),
    [
        ("", nv.Dropout(0.3)),
        ("--dropout 0", nv.Dropout(0.0)),
        ("--noise gaussian --noise-level 2", nv.Gaussian(2.0)),
        ("--noise poisson", nv.Poisson(0.3)),
        ("--noise none", None),
        ("--loss softmax", nv.Dropout(0.3)),
        *((f"--loss {x}", None) for x in ("squared", "huber", "poisson", "gamma", "tweedie")),
        ("--loss squared --noise dropout", nv.Dropout(0.3)),
        ("--loss squared --noise-level 0.1", nv.Dropout(0.1)),
        ("--loss poisson --dropout 0.1", nv.Dropout(0.1)),
    ],
)
def test_noise_flags(command, noise):
    assert flags.parse(command.split()).noise == noise


def test_with_no_file_it_compares_four_methods(run):
    status, out, err = run("--plot plot.svg")
    assert (status, err) == (0, "")
    assert re.search("epoch +SGD +SSAG +S-SAGA +auto", out)
    sgd, ssag, ssaga = map(float, re.search(r"^20 (.*)$", out, re.MULTILINE)[1].split())
    auto = float(re.findall(r"^\d+(?: +\S+){3} +(\S+)$", out, re.MULTILINE)[-1])
    assert auto < min(ssag, ssaga) and max(ssag, ssaga) < sgd
    assert "its minimum" in Path("plot.svg").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_a_real_interrupt(ctrl_c):
    command = "-m noisyvr_jax train.svm --epochs 1000000 --save model.npz"
    with subprocess.Popen(
        [sys.executable, *command.split()], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            next(line for line in process.stdout if line.startswith("3 "))
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=300)
        finally:
            process.kill()
    assert process.returncode == 130
    assert len(saved()["objective"]) >= 3


def test_the_last_objective_is_that_of_the_saved_model(run):
    x, y = np.r_[np.linspace(-1, 1, 30)[:-1], 1e5][:, None], np.arange(30) // 10
    write("cell.svm", x, y)
    status, out, _ = run("cell.svm --loss softmax --intercept --save model.npz")
    model = saved()
    problem = nv.Problem(x, y, loss="softmax", noise=nv.Dropout(0.3), l2=1e-4, intercept=True)
    params = nv.Params(model["coef"], model["intercept"])
    value = float(problem.objective(params, key=jax.random.fold_in(jax.random.key(0), 1)))
    assert status == 0
    assert value < 0.7 < objectives(out)[-1]
    np.testing.assert_allclose([printed(out, "final"), model["objective"][-1]], value, rtol=1e-5)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_an_output_keeps_the_mode_of_the_file_that_it_replaces(run, mode):
    (model := Path("model.npz")).touch()
    model.chmod(mode)
    assert run("train.svm --save model.npz")[0] == 0
    assert model.stat().st_mode & 0o777 == mode
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_sigterm_while_saving_leaves_the_old_model_and_nothing_else(folder):
    Path("model.npz").write_text("old")
    script = """
import os, signal
from noisyvr_jax.__main__ import main
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGTERM)
main(["train.svm", "--save", "model.npz"])
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGTERM
    assert sorted(x.name for x in folder.iterdir()) == ["model.npz", "train.svm"]
    assert Path("model.npz").read_text() == "old"


def test_a_truncated_entry_of_the_cache_only_costs_a_note(folder, monkeypatch):
    def notes():
        # With the kernels it would compile nothing.
        code = "import sys, runpy; sys.modules['noisyvr_kernels.baseline'] = None; "
        code += "runpy.run_module('noisyvr_jax', run_name='__main__')"
        command = [sys.executable, "-c", code, "train.svm", "--method=sgd", "--epochs=1"]
        errors = subprocess.run(command, check=True, capture_output=True, text=True).stderr
        return errors.replace(nv.kernels.MISSING, "")

    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"):
        monkeypatch.delenv(name, raising=False)
    assert "cache" not in notes()
    entry = max((folder / "noisyvr_jax").iterdir(), key=lambda x: x.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert re.search("^note: .*cache", notes(), re.MULTILINE)


@pytest.mark.parametrize(
    ("flags", "power"), [("poisson", 1), ("gamma", 2), ("tweedie --power 1.25", 1.25)]
)
def test_a_log_link_is_scored_by_its_deviance(run, flags, power):
    y = np.exp(TARGETS / 2).round(2) + 0.01
    write("counts.svm", X, y)
    command = f"counts.svm --loss {flags} --noise none --l2 0.01 --intercept --save model.npz"
    status, out, _ = run(command)
    theirs = TweedieRegressor(power=power, alpha=0.01, tol=1e-10).fit(X, y)
    with np.load("model.npz") as model:
        np.testing.assert_allclose(model["coef"], theirs.coef_, atol=1e-3)
        assert model["loss"] == flags.split()[0] and model.get("power", power) == power
    deviance = mean_tweedie_deviance(y, theirs.predict(X), power=power)
    assert status == 0
    assert float(re.search(r"deviance\D+([\d.]+)", out)[1]) == pytest.approx(deviance, abs=1e-3)


def test_huber_takes_its_delta(run):
    write("real.svm", X, TARGETS)
    assert run("real.svm --loss huber --delta 0.2 --noise none --l2 0.01 --save model.npz")[0] == 0
    with np.load("model.npz") as model:
        residuals = X @ model["coef"] + model["intercept"] - TARGETS
        slopes = X.T @ np.clip(residuals, -0.2, 0.2) / len(X)
        np.testing.assert_allclose(slopes, -0.01 * model["coef"], atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--loss poisson", "not negative"),
        ("--loss tweedie --power 3", "must be in [1, 2]"),
        ("--loss squared --delta 1", "--delta goes with --loss huber"),
    ],
)
def test_a_loss_that_does_not_fit_gets_one_line(run, flags, message):
    write("real.svm", X, TARGETS)
    status, _, err = run(f"real.svm {flags}")
    assert status != 0 and message in err and err.count("\n") == 1
