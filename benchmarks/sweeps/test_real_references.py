"""The reference optima, the paper's results and the README's figure, on real data."""

import jax
import numpy as np
import pytest
from test_docs import ROOT, blocks

import noisyvr_jax as nv

KEY = jax.random.key(0)

# F*, then γ and the mean F − F* for SGD, SSAG and S-SAGA.
REFERENCES = {
    "avazu10k": (0.372712925, (1e5, 3.8e-3), (5e4, 1.7e-3), (5e4, 4.6e-4)),
    "covtype15k": (0.572324967, (1e6, 1.4e-4), (5e5, 6.4e-5), (5e5, 3.1e-5)),
    "polarity": (0.397935214, (1e5, 4.5e-3), (5e4, 1.6e-3), (1e5, 1.9e-3)),
    "news20": (0.181145370, (1e5, 1.9e-3), (5e4, 1.2e-3), (1e5, 1.5e-3)),
    "a9a": (0.361377177, (1e6, 1.1e-4), (5e5, 6.4e-5), (5e5, 2.0e-5)),
    "w8a": (0.136017213, (5e5, 6.8e-5), (5e5, 6.5e-5), (5e5, 8.3e-5)),
}


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.usefixtures("x64")
def test_reference_results(reference_data, name):
    rows, labels = reference_data(name)
    rows = rows[:, np.unique(rows.indices)].astype(np.float32)
    problem = nv.Problem(rows, labels, noise=nv.Dropout(0.3), l2=1e-5)
    best, *columns = REFERENCES[name]
    for method, (gamma, expected) in zip(("sgd", "ssag", "ssaga"), columns, strict=True):
        settings = {"epochs": 30, "batch_size": 1, "sampling": "uniform", "average": True}
        settings["learning_rate"] = nv.inverse_time(2e5, gamma)
        results = [nv.fit(problem, method, key=jax.random.key(k), **settings) for k in range(4)]
        mean = np.mean([problem.objective(result.params) - best for result in results])
        assert expected / 2 < mean < 2 * expected, method


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("covtype15k", 0.572324967),
        ("polarity", 0.397935214),
        ("avazu10k", 0.372712925),
        ("a9a", 0.361377177),
        ("w8a", 0.136017213),
        ("news20", 0.181145370),
    ],
)
def test_the_formula_has_its_minimum_at_the_reference_optimum(name, optimum, reference_data, x64):
    X, y = reference_data(name)
    X = X[:, np.unique(X.indices)].astype(np.float64)
    problem = nv.Problem(X, y, noise=nv.Dropout(0.3), l2=1e-5)
    params = nv.fit(problem, key=KEY, tol=1e-10).params
    value, slopes = jax.jit(jax.value_and_grad(lambda x, on: on.objective(x)))(params, problem)
    assert value == pytest.approx(optimum, abs=2e-9)
    assert slopes.coef @ slopes.coef / (2 * problem.l2) < 1e-9  # This bounds the gap.


def test_the_readme_gives_its_headline_figure(raw_data, monkeypatch, capsys):
    rows = raw_data("news20")
    monkeypatch.setattr(nv, "load_svmlight", lambda name: rows)
    exec(blocks(ROOT / "README.md", "py")[0], {})
    assert float(capsys.readouterr().out) == pytest.approx(0.889, abs=0.004)
