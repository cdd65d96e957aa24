"""Frames of pandas, polars and Arrow; and numbers that float32 cannot hold."""

import datetime
import decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gcvx
from gcvx import skfolio, sklearn

from .helpers import sample

X = sample(0, 40, 3).round(4)
COLUMNS = dict(zip("abc", X.T.tolist(), strict=True))
every_library = pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
CALLS = [
    gcvx.estimate,
    lambda x: gcvx.fit(x, alpha=1.0),
    gcvx.cross_validate,
    gcvx.nn.ScatterPool(),
    gcvx.estimate(np.c_[X, X[::-1, 0]]).mahalanobis,
    sklearn.AdaptiveCovariance().fit,
    sklearn.OutlierDetector().fit,
    lambda x: sklearn.RobustDiscriminant().fit(x, np.arange(40) % 2),
    skfolio.DynamicCovariance().fit,
]
NO_NUMBERS = {
    "dates": lambda k: datetime.date(2020, 1, 1) + datetime.timedelta(k),
    "instants": lambda k: datetime.datetime(2020, 1, 1, 0, k, tzinfo=datetime.UTC),
    "durations": datetime.timedelta,
    "times": lambda k: datetime.time(0, k),
    "text": lambda k: f"row {k}",
    "digits": str,
}


@every_library
@pytest.mark.parametrize("kind", NO_NUMBERS)
def test_a_column_that_holds_no_numbers_is_named(make, kind):
    frame = make(COLUMNS | {"when": [NO_NUMBERS[kind](k) for k in range(40)]})
    for call in CALLS:
        with pytest.raises(TypeError, match="Column 'when'.*Drop it"):
            call(frame)


@every_library
def test_nulls_decimals_integers_and_booleans_are_numbers(make):
    columns = COLUMNS | {
        "a": [None, *(decimal.Decimal(f"{a:.4f}") for a in X[1:, 0])],
        "count": [*range(39), None],
        "flag": [None, *(k % 3 == 0 for k in range(39))],
    }
    plain = np.array([[np.nan if a is None else float(a) for a in c] for c in columns.values()]).T
    expected = gcvx.estimate(plain, missing="use").covariance
    assert_allclose(gcvx.estimate(make(columns), missing="use").covariance, expected, rtol=1e-6)
    model = sklearn.AdaptiveCovariance(missing="use").fit(make(columns))
    assert_allclose(model.covariance_, expected, rtol=1e-6)


@every_library
def test_labels_match_arguments_and_new_rows_and_reach_messages(make):
    centre, backwards = np.array([0.3, 0, -0.5]), make(dict(reversed(COLUMNS.items())))
    found = gcvx.estimate(make(COLUMNS), center=pd.Series(centre, list("abc"))[::-1])
    expected = gcvx.estimate(X, center=centre)
    assert_allclose(found.covariance, expected.covariance)
    assert_allclose(found.mahalanobis(backwards), expected.mahalanobis(X))
    with pytest.warns(gcvx.FitWarning, match=r"column 3 \(flat\)"):
        skfolio.AdaptiveCovariance().fit(make(COLUMNS | {"flat": [0.0] * 40}))


@pytest.mark.parametrize("make", [pd.Series, pl.Series, lambda a: pa.chunked_array([a])])
def test_a_series_is_a_vector(make):
    weights = np.linspace(0.1, 1, 40)
    found = gcvx.estimate(X, weights=make(weights))
    assert_array_equal(found.covariance, gcvx.estimate(X, weights=weights).covariance)
    assert gcvx._base.inputs.as_numbers(make(weights > 0.5), "mask").dtype == bool


def test_what_only_pandas_allows():
    expected = gcvx.estimate(X).covariance
    for frame in (
        pd.DataFrame(X, columns=["a", "a", "b"]),
        pd.DataFrame(X, columns=pd.MultiIndex.from_product([["a"], [1, 2, 3]]), dtype=object),
        pd.DataFrame(X).convert_dtypes(),
    ):
        assert_allclose(gcvx.estimate(frame).covariance, expected)
    gaps = pd.DataFrame(X).mask(np.eye(40, 3, dtype=bool))
    fit = gcvx.estimate(gaps, missing="use")
    for frame in (
        gaps.convert_dtypes(dtype_backend="pyarrow"),
        gaps.convert_dtypes().astype(object),
    ):
        assert_allclose(gcvx.estimate(frame, missing="use").covariance, fit.covariance)
        assert_allclose(fit.impute(frame.iloc[1]), fit.impute(gaps.iloc[1]))
    z = X + 1j * X[::-1]
    assert_allclose(gcvx.estimate(pd.DataFrame(z)).covariance, gcvx.estimate(z).covariance)
    with pytest.raises(TypeError, match="Column 'month'"):
        gcvx.estimate(pd.DataFrame(COLUMNS | {"month": pd.period_range("2020-01", periods=40)}))


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match="collect"):
        gcvx.estimate(pl.LazyFrame(COLUMNS))


@pytest.mark.parametrize(
    "column",
    [1e7 + 0.05 * X[:, 0], 1_700_000_000 + np.round(20 * X[:, 0]), np.r_[0, -1e9 + X[1:, 0]]],
)
def test_a_spread_that_float32_would_lose_is_refused_and_the_remedies_work(column):
    frame = pd.DataFrame(COLUMNS | {"a": column}).convert_dtypes()
    expected = gcvx.estimate(frame).covariance
    with jax.enable_x64(False):
        for call in CALLS[:4]:
            with pytest.raises(ValueError, match="Column 'a'.*float64"):
                call(frame)
        found = gcvx.estimate(frame - frame.median()).covariance
    assert_allclose(np.diag(found), np.diag(expected), rtol=1e-3)


def test_float64_that_float32_holds_is_fitted_without_a_word():
    x = np.c_[X, 1e4 + X[::-1, 0], 1e7 + np.arange(40) % 3, 0.3 + 1e-16 * X[:, 0]]
    with jax.enable_x64(False):
        assert gcvx.estimate(x).covariance.dtype == np.float32
