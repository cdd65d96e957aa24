"""The pictures hold the numbers that they claim to."""

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gcvx
from gcvx import plot
from tests.helpers import sample

X = sample(0, 12, 3)
ALPHAS = np.array([100.0, 0.0, 0.5])


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    # Some faults, and their warnings, show only when a figure is rendered.
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def cv():
    # With five equal rows the unpenalised estimate does not exist.
    with pytest.warns(gcvx.FitWarning):
        return gcvx.cross_validate(np.vstack([X[:7], *[X[7]] * 5]), alphas=ALPHAS, center=0.0)


@pytest.fixture(scope="module")
def fit():
    return gcvx.fit(X, alpha=0.5, center=0.0, history=True)


@pytest.mark.slow
def test_the_cv_curve_is_sorted_and_marks_the_choice_and_failures(cv):
    curve, chosen, failed = plot.cv_curve(cv).lines
    assert_array_equal(curve.get_xydata().T, [[0, 0.5, 100], [np.nan, cv.scores[2], cv.scores[0]]])
    assert chosen.get_xdata()[0] == ALPHAS[np.argmin(cv.scores)]
    assert_array_equal(failed.get_xdata(), [0])


def test_eigenvalue_paths_have_determinant_one_and_close_up():
    path = gcvx.path(X, alphas=ALPHAS, center=0.0)
    values = np.array([line.get_ydata() for line in plot.eigenvalue_paths(path).lines]).T
    assert_allclose(values[:, ::-1], np.linalg.eigvalsh(path.scatter)[[1, 2, 0]])
    assert_allclose(values.prod(axis=1), 1)
    assert np.all(np.diff(values[:, 0] / values[:, -1]) < 0)
    stuck = eqx.tree_at(lambda p: p.status, path, path.status.at[0].set(gcvx.Status.MAX_STEPS))
    assert np.isnan(plot.eigenvalue_paths(stuck).lines[0].get_ydata()[-1])


def test_eigenvalue_bars_ignore_scale(fit):
    ax = plot.eigenvalue_bars(
        np.diag([1, 16, 4]), 7 * np.array([[2, 1j, 0], [-1j, 2, 0], [0, 0, 9]])
    )
    assert_allclose(
        [bar.get_height() for bar in ax.patches], np.log([3, 1, 1 / 3, 4, 1, 1 / 4]), atol=1e-12
    )
    heights = [bar.get_height() for bar in plot.eigenvalue_bars(fit).patches]
    assert_allclose(heights[::-1], np.log(np.linalg.eigvalsh(fit.scatter)))


def test_boxes_put_each_median_at_its_alpha():
    _, ax = plt.subplots()
    assert plot.boxes([2, 32], [[1, 10], [2, 30], [4, 40]], ax=ax) is ax
    middles = {
        tuple(line.get_xydata().mean(0).round(9)) for line in ax.lines if len(line.get_xdata())
    }
    assert {(1, 2), (5, 30)} <= middles


def test_distances_are_not_squared(fit):
    points, cut = plot.distances(fit, X, positions=np.arange(2, 14), quantile=0.95).lines
    expected = np.sqrt(np.sum(X @ np.linalg.inv(fit.covariance) * X, axis=1))
    assert_allclose(points.get_xydata().T, [np.arange(2, 14), expected])
    assert cut.get_ydata()[0] ** 2 == pytest.approx(7.815, abs=1e-3)  # from a chi-squared table
    assert plot.distances(fit, np.vstack([X[:10], 0 * X[0], 1e6 * X[0]])).get_yscale() == "symlog"


def test_the_cut_for_complex_rows_holds_its_share():
    z = np.random.default_rng(0).standard_normal((20_000, 2, 2)) @ [1, 1j]
    fit = gcvx.fit(z, gcvx.losses.Gaussian(), center=0.0)
    points, cut = plot.distances(fit, z, quantile=0.9).lines
    assert np.mean(points.get_ydata() < cut.get_ydata()[0]) == pytest.approx(0.9, abs=0.01)


def test_convergence_ends_at_the_result(fit):
    ax = plot.convergence(fit, label="default")
    norms = ax.lines[0].get_ydata()
    assert len(norms) == fit.steps + 1 and norms[0] > 1e-3 and norms[-1] < 1e-8
    assert ax.get_legend().get_texts()[0].get_text() == "default"


def test_bad_input_is_refused_before_a_figure_is_made(cv, fit):
    batch = jax.tree.map(lambda a: a[None], cv)
    failed = eqx.tree_at(lambda f: f.status, fit, fit.status * 0 + int(gcvx.Status.NO_SOLUTION))
    for message, call in {
        "Pick one item": lambda: plot.cv_curve(batch),
        "result of `gcvx.cross_validate`": lambda: plot.cv_curve(fit),
        "must come from `gcvx.path`": lambda: plot.eigenvalue_paths(fit),
        "not symmetric positive definite": lambda: plot.eigenvalue_bars([[1, 1], [0, 1]]),
        "`truth` has 2 rows": lambda: plot.eigenvalue_bars(fit, np.eye(2)),
        "must have shape": lambda: plot.boxes([1, 2], np.ones((2, 3))),
        "alphas that failed": lambda: plot.boxes([1], [[np.inf]]),
        "one entry per row": lambda: plot.distances(fit, X, positions=[1]),
        "between 0 and 1": lambda: plot.distances(fit, X, quantile=95),
        "The fit failed": lambda: plot.distances(failed, X),
        "history=True": lambda: plot.convergence(cv.fit),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert not plt.get_fignums()


def test_the_map_of_cells_has_the_worst_rows_and_the_tables_labels():
    x = np.random.default_rng(0).standard_normal((40, 3))
    table = pd.DataFrame(x, [f"row ${i}$" for i in range(40)], list("abc"))
    fit, new = gcvx.estimate(table), table[["c", "a", "b"]].copy()
    new.iloc[30, 0], new.iloc[4, 1], new.iloc[4, 2] = 9, -9, np.nan
    ax = plot.cells(fit, new, most=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["row $4$", "row $30$"]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["c", "a", "b"]
    drawn = ax.images[0].get_array()
    assert drawn[0, 1] < -5 and drawn[1, 0] > 5 and drawn.mask.tolist()[0] == [False, False, True]
    with pytest.raises(ValueError, match="3 labels"):
        plot.cells(fit, x, columns="ab")
