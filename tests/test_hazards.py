"""Warnings name what deserves a look and spare ordinary data. Remedies work. Labels count."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import LedoitWolf

import gcvx
from gcvx import FitError, FitWarning, losses, penalties
from gcvx._run.resources import _container_limits
from gcvx.sklearn import RobustCovariance, RobustCovarianceCV, TrialCovariances

from .helpers import distance, normal, sample

Z = np.random.default_rng(0).standard_normal((60, 8))
FRAME = pd.DataFrame(Z * np.arange(1, 9), columns=list("abcdefgh"), index=np.arange(60) * 3 + 5)
UNITS = Z * ([1] * 4 + [100] * 4)
T, PLAIN = losses.StudentT(4), penalties.Sphericity()


@pytest.mark.parametrize(
    "call",
    [
        lambda: RobustCovariance(target="identity").fit(UNITS),
        lambda: gcvx.fit(np.stack([Z, UNITS]), penalty=PLAIN, alpha=2.0),
        lambda: gcvx.fit(UNITS + 1j * UNITS[::-1], penalty=PLAIN, alpha=2.0, center=0.0),
        lambda: gcvx.fit(sample(0, 20, 30) * np.repeat([1, 1e3], 15), penalty=PLAIN, alpha=70.0),
        lambda: gcvx.fit(Z, penalty=penalties.KL(np.logspace(0, 6, 8)), alpha=1.0),
    ],
    ids=["adapter", "batch", "complex", "few rows", "wrong target"],
)
@pytest.mark.slow
def test_a_variance_that_shrinkage_moved_far_is_named(call):
    with pytest.warns(FitWarning, match='Shrinkage moved.*column.*target="auto"') as caught:
        call()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("target", ["auto", "diagonal"])
def test_a_target_from_the_data_mends_it(target):
    ratios = RobustCovariance(target=target).fit(UNITS).covariance_.diagonal() / UNITS.var(0)
    assert np.all((ratios > 0.6) & (ratios < 1.6))


@pytest.mark.parametrize("target, changes", [(None, 0), ("diagonal", 0), (None, 2)])
def test_a_constant_column_is_named_with_what_it_was_given(target, changes):
    x = pd.DataFrame(Z, columns=FRAME.columns, copy=True)
    x.loc[changes:, "c"] = 7.5
    with pytest.warns(FitWarning, match=r"Constant.*column 2 \(c\)") as caught:
        given = RobustCovariance(target=target).fit(x).covariance_[2, 2]
    assert f"{given:.3g}" in str(caught[0].message)


@pytest.mark.parametrize("df", [np.inf, 3, 1])
@pytest.mark.parametrize(("n", "q"), [(5, 8), (10, 30), (60, 8)])
@pytest.mark.slow
def test_clean_samples_draw_no_warning(n, q, df):
    rng = np.random.default_rng(n)
    for _ in range(112):
        scales = 1 if df == np.inf else np.sqrt(rng.chisquare(df, (n, 1)) / df)
        fitted = RobustCovariance().fit(rng.standard_normal((n, q)) / scales)
        assert np.isfinite(fitted.covariance_).all()


@pytest.mark.parametrize("x", [np.round(Z[:, :2]), np.round(Z[:, :1]), 1.0 * (Z[:, :3] > 0.5)])
@pytest.mark.slow
def test_rounded_data_is_not_taken_for_holidays(x):
    gcvx.fit(x, losses.Gaussian(), center="mean")
    with pytest.warns(FitWarning, match="is repeated"):
        gcvx.fit(np.vstack([x, np.full((120, x.shape[1]), 9)]), losses.Gaussian(), center="mean")


ZEROS = Z * (np.arange(60) > 39)[:, None]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (dict(x=ZEROS, loss=T, alpha=1.6), "centre sits on a row, or on equal rows"),
        (dict(x=ZEROS, loss=T, alpha=1.6, center=0.0), "66.7% of the rows equal"),
        (dict(x=ZEROS, loss=T), "centre sits on a row"),
        (dict(x=Z[:6]), "n <= q"),
        (dict(x=Z[:6], penalty=penalties.KL(), alpha=0.1), "need alpha >"),
        (dict(x=Z[:6], alpha=1e-6), "ill-conditioned"),
        (dict(x=Z * (np.arange(8) > 0)), "column 0 holds one value"),
        (dict(x=Z - Z.mean(axis=1, keepdims=True)), "dependent"),
        (dict(x=Z, loss=losses.Huber.from_constants(3.0, 3.0)), "psi must rise"),
        (dict(x=Z, alpha=1.0, max_steps=1), "out of steps"),
    ],
)
@pytest.mark.slow
def test_every_remedy_works(arguments, cause):
    with pytest.raises(FitError, match=cause) as caught:
        gcvx.fit(**arguments)
    assert caught.value._cause.remedies
    for remedy in caught.value._cause.remedies:
        assert remedy.text in str(caught.value)
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            assert gcvx.fit(**arguments | remedy.changes).converged


@pytest.mark.slow
def test_too_few_rows_to_validate_are_blamed_on_the_rows():
    with pytest.raises(FitError, match="too few of the 2 rows.*call `fit`") as caught:
        gcvx.cross_validate(Z[:2])
    assert "units" not in str(caught.value)
    assert gcvx.fit(Z[:2], alpha=100.0).converged


def test_hidden_cells_are_never_fitted():
    masked = np.ma.masked_array(Z, np.arange(480).reshape(60, 8) == 11)
    for estimator in (RobustCovariance(), RobustCovarianceCV()):
        with pytest.raises(ValueError, match="masked cells, first in row 1"):
            estimator.fit(masked)
    with pytest.raises(ValueError, match="masked"):
        RobustCovariance().fit(Z).mahalanobis(masked)
    with pytest.raises(ValueError, match="NaN"):
        TrialCovariances().transform([masked.T])
    with pytest.raises(FitError, match="missing"):
        gcvx.fit(list(masked))
    with pytest.raises(FitError, match="target"):
        gcvx.fit(Z, penalty=penalties.KL(masked[1] ** 2), alpha=1.0)


@pytest.mark.parametrize("hide", [lambda x: x, np.ma.masked_invalid])
def test_a_row_of_weight_zero_may_hold_anything(hide):
    x, weights = Z.copy(), np.arange(60) != 3
    x[3] = np.nan
    found, expected = (
        RobustCovariance().fit(hide(x), sample_weight=weights),
        RobustCovariance().fit(Z[weights]),
    )
    assert distance(found.covariance_, expected.covariance_) < 1e-7
    np.testing.assert_allclose(found.score(x, sample_weight=weights), expected.score(Z[weights]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("kind", ["var", "cov"])
def test_pandas_arguments_are_matched_by_label(kind):
    def run(turn):
        target = turn(FRAME.var()) if kind == "var" else turn(turn(FRAME.cov()).T)
        weights = turn(pd.Series(np.linspace(0.2, 1, 60), FRAME.index))
        options = dict(center=turn(FRAME.median()), weights=weights)
        labels, penalty = (
            turn(pd.Series(np.arange(60) // 25, FRAME.index)),
            2 * penalties.KL(target),
        )
        adapter = RobustCovariance(target=target, center=options["center"])
        return (
            gcvx.fit(FRAME, penalty=penalty, alpha=1.0, **options).covariance,
            gcvx.cross_validate(
                FRAME, penalty=penalty, alphas=[1.0], folds=labels, **options
            ).scores,
            adapter.fit(FRAME, sample_weight=np.linspace(0.2, 1, 60)).covariance_,
        )

    for found, expected in zip(run(lambda a: a.iloc[::-1]), run(lambda a: a), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_labels_that_match_in_part_are_refused_and_default_ones_are_positions():
    with pytest.raises(ValueError, match="`center`.*lacks 'h'.*to_numpy"):
        gcvx.fit(FRAME, center=FRAME.mean().rename({"h": "z"}))
    weights = np.linspace(0.2, 1, 60)
    found, expected = (gcvx.fit(FRAME, weights=w).scatter for w in (pd.Series(weights), weights))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("make", [RobustCovariance, RobustCovarianceCV])
def test_it_takes_ledoit_wolfs_place(make):
    options = dict(assume_centered=True, store_precision=False, block_size=10)
    ours, theirs = make(**options).fit(Z + 1), LedoitWolf(**options).fit(Z + 1)
    assert [name for name in dir(theirs) if name[0] != "_" and name not in dir(ours)] == []
    assert ours.precision_ is None and not ours.location_.any()
    np.testing.assert_allclose(ours.get_precision() @ ours.covariance_, np.eye(8), atol=1e-9)
    with pytest.raises(ValueError, match="only one"):
        make(assume_centered=True, center="mean").fit(Z)


@pytest.mark.parametrize("penalty", ["sphericity", "kl"])
@pytest.mark.slow
def test_shrinkage_is_the_targets_share(penalty):
    fitted = RobustCovariance(penalty=penalty).fit(x := sample(0, 20, 8))
    scatter = ((x - fitted.location_).T * fitted.robust_weights_) @ (x - fitted.location_)
    mixed = (1 - fitted.shrinkage_) * scatter / np.trace(scatter) + fitted.shrinkage_ * np.eye(
        8
    ) / 8
    np.testing.assert_allclose(fitted.covariance_ / np.trace(fitted.covariance_), mixed, atol=1e-8)


@pytest.mark.slow
def test_complex_trials_give_hermitian_matrices():
    x = normal(np.random.default_rng(0), (3, 4, 30), True)
    found = TrialCovariances(alpha=1.0).fit_transform(x)
    np.testing.assert_allclose(found[1], gcvx.fit(x[1].T, T, alpha=1.0).covariance, atol=1e-7)
    assert np.abs(found.imag).max() > 0.01


@pytest.mark.parametrize(
    ("line", "name"),
    [("0::/a/b", "a/memory.max"), ("4:memory:/a", "memory/a/memory.limit_in_bytes")],
)
def test_a_containers_memory_limit_counts(tmp_path, monkeypatch, line, name):
    files = {"proc/self/cgroup": line, f"sys/fs/cgroup/{name}": "500000000\n"}
    for path, text in (files | {"sys/fs/cgroup/a/b/memory.max": "max\n"}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    monkeypatch.setattr(_container_limits, "__defaults__", (tmp_path,))
    with pytest.raises(ValueError, match="limit on this device is 0.5 GB"):
        gcvx.explain(np.zeros((3, 3000)), solver=gcvx.solvers.Newton())


FORKED = """
import multiprocessing, jax, numpy as np, gcvx, gcvx.sklearn
x = np.random.default_rng(0).standard_normal((20, 3)).astype(np.float32)
def core(): return bool(gcvx.fit(x, center=0.0).converged)
def adapter(): return gcvx.sklearn.RobustCovariance().fit(x)
def in_child(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function).get(120)
        except RuntimeError as error:
            return "spawn" in str(error) and "refused"
print(in_child(core), bool(jax.numpy.ones(2).all()), in_child(core), in_child(adapter))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_worker_forked_after_jax_has_started_is_refused_at_once():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True)
    assert done.stdout.split() == ["True", "True", "refused", "refused"], done.stderr


def test_default_labels_beside_shuffled_rows_go_by_position_with_a_warning():
    x, weights = pd.DataFrame(Z).sample(frac=1, random_state=0), np.linspace(0, 1, 60)
    with pytest.warns(FitWarning, match="used by position"):
        found = gcvx.fit(x, weights=pd.Series(weights)).scatter
    np.testing.assert_array_equal(found, gcvx.fit(x, weights=weights).scatter)


def test_a_label_may_be_nan():
    x = pd.DataFrame(Z, columns=[*range(7), np.nan])
    np.testing.assert_array_equal(gcvx.fit(x, center=x.median()[::-1]).location, x.median())


def test_a_few_holidays_in_rounded_returns_are_still_named():
    with pytest.warns(FitWarning, match="occurs 4 times"):
        gcvx.fit(np.round(Z, 1) * (np.arange(60) % 15 > 0)[:, None])


def test_three_holidays_in_500_rows_draw_no_warning():
    x = np.random.default_rng(0).standard_normal((500, 8))
    plain, x[:3] = gcvx.fit(x[3:], alpha=1.0), 0
    assert distance(gcvx.fit(x, alpha=1.0).scatter, plain.scatter) < 0.05


@pytest.mark.slow
def test_unusual_surroundings(monkeypatch):
    np.testing.assert_array_equal(*(gcvx.fit(Z.astype(t)).scatter for t in (">f4", "<f4")))
    with pytest.raises(ValueError, match="batch is empty"):
        gcvx.fit(Z, alpha=np.ones(0))
    with pytest.raises(ValueError, match="at least one problem"):
        gcvx.fit(np.ones((0, 5, 2)))
    monkeypatch.setattr(sys, "stderr", None)
    assert gcvx.cross_validate(Z, alphas=[1.0]).fit.converged
