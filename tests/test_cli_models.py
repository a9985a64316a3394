"""The command's `--load` and `--predictions`."""

# ruff: noqa: F401, F811  # The fixtures are imported.

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.special
from sklearn import metrics
from test_cli import LABELS, TARGETS, X, folder, printed, run, saved, write

FIXTURES = Path(__file__).parent / "fixtures"
CLASSES = np.array([-1.5, 0, 12345678])[np.digitize(TARGETS, [-1, 1])]
AMOUNTS = np.exp(TARGETS / 3).round(2)
TARGETS_OF = {"softmax": CLASSES, "squared": TARGETS, "huber": TARGETS}
TARGETS_OF |= dict.fromkeys(("poisson", "gamma", "tweedie"), AMOUNTS)
STORED = ("logistic", "softmax", "squared", "auc")


def expected(model, y):
    """The lines and the score, from the documented format alone."""
    z, loss, classes = X @ model["coef"] + model["intercept"], model["loss"], model["classes"]
    if loss in ("squared", "huber"):
        return z[:, None], ("RMSE", metrics.root_mean_squared_error(y, z))
    if loss in ("poisson", "gamma", "tweedie"):
        power = {"poisson": 1, "gamma": 2}.get(str(loss)) or float(model["power"])
        return np.exp(z)[:, None], (
            "deviance",
            metrics.mean_tweedie_deviance(y, np.exp(z), power=power),
        )
    if loss == "auc":
        return z[:, None], ("AUC", metrics.roc_auc_score(y, z))
    if loss == "softmax":
        lines = np.c_[classes[z.argmax(axis=1)], scipy.special.softmax(z, axis=1)]
    else:
        lines = np.c_[np.where(z > 0, 7, 2), scipy.special.expit(-z), scipy.special.expit(z)]
    return lines[:, : None if loss in STORED else 1], ("accuracy", np.mean(lines[:, 0] == y))


def check(out, model, y):
    lines, (measure, score) = expected(model, y)
    np.testing.assert_allclose(np.loadtxt("out.txt", ndmin=2), lines, rtol=1e-9, atol=1e-6)
    assert printed(out, measure) == pytest.approx(score, abs=6e-5)


@pytest.fixture
def trained(run):
    assert run("train.svm --noise none --intercept --save model.npz")[0] == 0
    return saved()


@pytest.mark.parametrize(
    "flags",
    [*STORED, "squared_hinge", "huber --delta 0.5", "poisson", "gamma", "tweedie --power 1.2"],
)
def test_a_loaded_model_scores_and_predicts_as_the_trained_one_did(run, flags, compilations):
    write("train.svm", X, y := TARGETS_OF.get(flags.split()[0], LABELS))
    run(f"train.svm --loss {flags} --noise none --intercept --save model.npz --predictions a.txt")
    compilations.clear()
    status, out, err = run("train.svm --load model.npz --predictions out.txt")
    assert (status, err, compilations) == (0, "", []) and "epoch" not in out
    check(out, saved(), y)
    assert Path("a.txt").read_text() == Path("out.txt").read_text()


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format-*/*.npz")), ids=lambda x: f"{x.parent.name}-{x.stem}"
)
def test_the_models_of_earlier_releases_load(run, path):
    write("train.svm", X, y := TARGETS_OF.get(path.stem, LABELS))
    Path("model.npz").write_bytes(path.read_bytes())
    status, out, err = run("train.svm --load model.npz --predictions out.txt")
    assert (status, err) == (0, "")
    check(out, saved(), y)


def test_labels_are_written_as_they_were_read(run):
    write("train.svm", X, CLASSES)
    run("train.svm --loss softmax --noise none --predictions out.txt")
    labels = {line.split()[0] for line in Path("out.txt").read_text().splitlines()}
    assert labels == {"-1.5", "0", "12345678"}


def test_a_file_is_read_with_the_models_columns_and_index_base(run):
    write("train.svm", X, LABELS, zero_based=True)
    run("train.svm --loss squared --no-intercept --save model.npz")
    Path("new.svm").write_text("0 1:2 99:5\n0\n")
    status, _, err = run("new.svm --load model.npz --predictions out.txt")
    assert status == 0 and "beyond the model's 6 columns (1)" in err
    np.testing.assert_allclose(np.loadtxt("out.txt"), [2 * saved()["coef"][1], 0])
    run("new.svm --load model.npz --no-zero-based --predictions out.txt")
    np.testing.assert_allclose(np.loadtxt("out.txt"), [2 * saved()["coef"][0], 0])


@pytest.mark.parametrize("command", ["--load model.npz", "--noise none --intercept"])
def test_the_test_file_is_predicted_and_needs_no_true_labels(run, trained, command):
    write("new.svm", X[:5], np.zeros(5))
    status, out, err = run(f"train.svm {command} --test new.svm --predictions out.txt")
    assert status == 0 and err.startswith("note: no score") and "test accuracy" not in out
    np.testing.assert_allclose(np.loadtxt("out.txt"), expected(trained, LABELS)[0][:5], atol=1e-6)
    status, _, err = run(f"train.svm {command} --test new.svm")
    assert status == 1 and "its labels are 2 and 7" in err


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "version is 2: upgrade"),
        ({"format_version": None}, "no `format_version`"),
        ({"intercept": None}, "no `intercept`"),
        ({"coef": np.full(6, np.nan)}, "`coef` is not finite"),
        ({"coef": np.ones((6, 2))}, "`coef` cannot be float64 of shape (6, 2)"),
        ({"coef": np.array(["a"])}, "`coef` cannot be"),
        ({"coef": np.array([{}])}, "pickled"),
        ({"coef": np.ones(0)}, "do not fit together"),
        ({"classes": [1.0, 2.0, 3.0]}, "do not fit together"),
        ({"classes": [7.0, 2.0]}, "not distinct and sorted"),
        ({"loss": "hinge"}, "'hinge', is unknown"),
        ({"loss": "tweedie"}, "no `power`"),
        ({"loss": "tweedie", "power": 7.0}, "power"),
    ],
)
def test_a_wrong_model_gets_one_line(run, trained, changes, cause):
    np.savez("model.npz", **{k: x for k, x in (trained | changes).items() if x is not None})
    status, out, err = run("train.svm --load model.npz --predictions out.txt")
    assert (status, out, err.count("\n")) == (1, "", 1) and not Path("out.txt").exists()
    assert err.startswith("error: --load model.npz: ") and cause in err


def test_a_damaged_model_gets_one_line_or_is_unharmed(run, trained):
    whole, right = Path("model.npz").read_bytes(), run("train.svm --load model.npz")
    cuts = [whole[:k] for k in range(0, len(whole), 97)]
    flips = [whole[:k] + bytes([whole[k] ^ 85]) + whole[k + 1 :] for k in range(0, len(whole), 5)]
    for contents in cuts + flips:
        Path("model.npz").write_bytes(contents)
        status, out, err = found = run("train.svm --load model.npz")
        assert (found == right and contents in flips) or (
            (status, out, err.count("\n")) == (1, "", 1) and "--load model.npz: " in err
        )


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("train.svm --load train.svm", 1, "not a model"),
        ("train.svm --load absent.npz", 1, "absent.npz: No such file"),
        ("train.svm --load .", 1, "Is a directory"),
        ("train.svm --load model.npz --predictions model.npz", 1, "it is an input"),
        ("train.svm --predictions train.svm", 1, "it is an input"),
        ("train.svm --save a.npz --predictions ./a.npz", 1, "--save writes there too"),
        ("train.svm --predictions absent/out.txt", 1, "cannot write"),
        ("--load model.npz", 2, "needs a FILE"),
        ("--predictions out.txt", 2, "one model"),
        ("train.svm --load model.npz --l2 1e-4", 2, "--l2 is for training"),
        ("train.svm --load model.npz --intercept", 2, "--intercept is for training"),
        ("train.svm --load model.npz --save a.npz", 2, "--save is for training"),
    ],
)
def test_bad_commands_lose_nothing(run, trained, folder, command, status, cause):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (status, "", 1) and cause in err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


if __name__ == "__main__":  # Run in the folder of a release, it stores the models of that one.
    for loss in STORED:
        write("train.svm", X, TARGETS_OF.get(loss, LABELS))
        flags = f"train.svm --loss {loss} --intercept --epochs 5 --save {sys.argv[1]}/{loss}.npz"
        subprocess.run([sys.executable, "-m", "noisyvr_jax", *flags.split()], check=True)
