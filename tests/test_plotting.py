"""The convergence plot."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from noisyvr_jax.plotting import plot_convergence


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_draws_a_labelled_curve_for_each_run(ax):
    assert plot_convergence({"a": [3, 2, 1], "b": [2, np.nan]}, ylabel="AUC", ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 3], [2, 2], [3, 1]])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("epoch", "AUC", "linear")


def test_an_optimum_gives_gaps_and_hides_values_below_it(ax):
    plot_convergence({"a": [2.0, 1.1, 0.9]}, optimum=1.0, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1.0, 0.1, -0.1])
    assert ax.get_yscale() == "log"
    drawn = np.isfinite(ax.transData.transform(ax.lines[0].get_xydata())).all(axis=1)
    assert drawn.tolist() == [True, True, False]


def test_several_runs_give_a_median_in_a_band(ax):
    plot_convergence({"a": [[1, 1], [2, 3], [9, 4]]}, ax=ax)
    assert ax.lines[0].get_ydata().tolist() == [2, 3]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {1, 4, 9}


def test_makes_its_own_figure():
    plt.switch_backend("agg")
    figure = plot_convergence({"a": [1.0]}).figure
    assert figure is plt.gcf()
    plt.close(figure)


def test_refuses_what_is_not_a_history(ax):
    with pytest.raises(ValueError, match="monitor"):
        plot_convergence({"a": None}, ax=ax)
    with pytest.raises(TypeError, match="dict"):
        plot_convergence([1.0, 0.5], ax=ax)
