"""What runs in NumPy compiles nothing, and gives what the same call gives under a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import gcvx
from gcvx import skfolio, sklearn
from gcvx.cli import main

from .helpers import compilations, distance, sample

slow = pytest.mark.slow
X = sample(0, 83, 5)
DIRTY = np.where(np.random.default_rng(0).random(X.shape) < 0.04, 40.0, X)
GAPS = np.where(DIRTY == X, X, np.nan)


def detect():
    model = sklearn.OutlierDetector(missing="use").fit(DIRTY)
    assert model.bad_cells_.any()
    return model.predict(GAPS[:17] + 1), model.residuals(GAPS[:9]), model.mahalanobis(X[:3])


ADAPTERS = {
    "adaptive": lambda: sklearn.AdaptiveCovariance().fit(X).score(X[:7]),
    "wide": lambda: sklearn.AdaptiveCovariance("variance", trim=0.2).fit(X.T).precision_,
    "gaps": lambda: sklearn.AdaptiveCovariance(missing="use").fit(GAPS).mahalanobis(GAPS[:5]),
    "detector": detect,
    "wide detector": lambda: sklearn.OutlierDetector().fit(DIRTY[:, :4].T).residuals(X.T),
    "discriminant": lambda: sklearn.RobustDiscriminant().fit(X, X[:, 0] > 0).predict(X[:3]),
    "trials": lambda: sklearn.TrialCovariances(method="adaptive").transform(np.stack([X.T] * 3)),
    "skfolio": lambda: skfolio.AdaptiveCovariance().fit(GAPS).covariance_,
    "dynamic": lambda: skfolio.DynamicCovariance().fit(GAPS).partial_fit(X[:3]).covariance_,
}


@pytest.mark.parametrize("name", ADAPTERS)
def test_an_adapter_compiles_nothing(name):
    jax.clear_caches()
    with compilations() as seen:
        ADAPTERS[name]()
        assert not seen
        jnp.negative(np.ones(3))
    assert seen  # so the count does see a program


@pytest.mark.parametrize("words", [["fit"], ["outliers"], ["outliers", "--reference", "old.csv"]])
def test_a_command_compiles_nothing(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in ("new", np.where(np.arange(5) == 1, GAPS, DIRTY)), ("old", X + 0.1):
        pd.DataFrame(table, columns=list("abcde")).to_csv(f"{name}.csv", index=False)
    jax.clear_caches()
    with compilations() as seen:
        assert main([*words, "new.csv", "--missing", "use", "--no-cache"]) == 0
    assert not seen


def has_callback(function):
    return "callback" in str(jax.make_jaxpr(function)(X[:12, :3]))


def test_only_the_searches_have_a_callback():
    term = gcvx.penalties.KL()
    assert not has_callback(
        lambda x: (
            gcvx.fit(x, alpha="auto", missing="use").pvalues(x),
            gcvx.path(x, alphas=[1.0, 2.0]).covariance,
            gcvx.cross_validate(x).alpha,
            gcvx.minimize(term, x.T @ x),
            gcvx.nn.ScatterPool()(x),
            gcvx.nn.Whiten()(x),
            gcvx.estimate(x).residuals(x),
        )
    )
    assert has_callback(lambda x: gcvx.fit(x, alpha=1.0, trim=0.2).covariance)


def with_levels(x):
    return np.c_[x, x[:, 0] > 1.5, np.resize([12, 24, 360], len(x)), np.ones(len(x))]


def with_gaps(x):
    return np.where(np.random.default_rng(1).random(x.shape) < 0.1, np.nan, x)


TABLES = {
    "tall": (X[:30], {}),
    "levels and copies": (with_levels(X)[np.r_[:60, :9]], {}),
    "series": (lfilter([1], [1, -0.8], X, axis=0), {}),
    "wide": (sample(1, 9, 20), {"center": 0.1}),
    "residuals": (np.r_[X[:8].T, -X[:8].T], {}),
    "complex gaps": (with_gaps(sample(2, 30, 3, is_complex=True)), {"missing": "use"}),
    "very wide gaps": (with_gaps(sample(3, 8, 130)), {"missing": "use"}),
    "searches": (DIRTY, {"trim": 0.4, "cells": True}),
}


def cases(*quick):
    return [pytest.param(name, marks=[slow] * (name not in quick)) for name in TABLES]


@pytest.mark.parametrize("name", cases("tall", "searches"))
def test_a_trace_gives_the_same_fit(name):
    x, options = TABLES[name]
    eager, traced = gcvx.estimate(x, **options), jax.jit(lambda x: gcvx.estimate(x, **options))(x)
    assert jax.tree.structure(eager) == jax.tree.structure(traced)
    assert distance(eager.covariance, traced.covariance) < 1e-7
    np.testing.assert_allclose(eager._record.logs, traced._record.logs, atol=1e-7)

    def members(fit, y):
        return fit.row_pvalues, fit.pvalues(y), fit.residuals(y), fit.impute(y), fit.precision

    found = jax.jit(members)(eager, y := 1.5 * x[:6])
    for own, other in zip(members(eager, y), found, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-6, atol=1e-9)


@slow
@pytest.mark.parametrize("name", ["series", "tall", "wide", "complex gaps", "very wide gaps"])
def test_derivatives_in_the_rows_and_the_weights_match_finite_differences(name):
    (x, options), rng = TABLES[name], np.random.default_rng(0)
    weights = rng.uniform(0.4, 0.9, len(x))
    steps = rng.standard_normal(x.shape), rng.standard_normal(len(x))

    def f(t):
        fit = gcvx.estimate(x + t * steps[0], weights=weights + t * steps[1], **options)
        return fit.logdet + (fit.covariance[0, 1] + fit.location[1]).real

    np.testing.assert_allclose(jax.jit(jax.grad(f))(0.0), (f(1e-6) - f(-1e-6)) / 2e-6, rtol=1e-4)


def test_a_search_keeps_float64_within_a_context_and_takes_a_large_table():
    x = 1e9 + sample(0, 20_000, 3)
    x[:2000] += 30
    trimmed = jax.jit(lambda x: gcvx.fit(x, gcvx.losses.Gaussian(), center=1e9, trim=0.2).kept)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            kept = np.asarray(trimmed(x))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert not kept[:2000].any() and kept[2000:].mean() > 0.99
