"""What 8a4db8a and f7cfd47 stored opens, and answers as it did. Never record these files again."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from sklearn.base import clone

import gcvx

from . import stored

DATA = Path(__file__).parent / "data"
FIRST, LAST = "8a4db8a", "f7cfd47"
PICKLES, ANSWERS = (
    {r: pickle.loads((DATA / r / f"{n}.pickle").read_bytes()) for r in (FIRST, LAST)}
    for n in ("objects", "answers")
)
ESTIMATES = [name for name in stored.RESULTS if name.startswith(("estimate", "cells"))]
pytestmark = pytest.mark.filterwarnings("ignore::gcvx.FitWarning")


def each(names, quick=None):
    """Every release that stored each name. Only the names `quick` compile little enough."""
    cases = [
        pytest.param(r, n, marks=[pytest.mark.slow] * (quick is not None and n not in quick))
        for n in names
        for r in PICKLES
        if n in PICKLES[r]
    ]
    return pytest.mark.parametrize("release, name", cases)


# These are read from the stored distances, by a law that was another in the first release.
FROM_THE_LAW = "pvalues", "decision_function"


def assert_same_order(found, expected):
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    for new, old in zip(*(a.reshape(-1, a.shape[-1]) for a in (found, expected)), strict=True):
        new, old = new[~np.isnan(old)], old[~np.isnan(old)]
        assert len(old) == 0 or scipy.stats.spearmanr(new, old)[0] > 0.9 and new.min() >= 0


def assert_answers(release, name, obj, keys=None):
    recorded, questions = ANSWERS[release]["values"][name], stored.questions(name)
    assert recorded
    for key in keys or recorded:
        found, expected = np.asarray(questions[key](obj)), recorded[key]
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype), key
        if (
            key == "predict" and release == FIRST
        ):  # the first rows are of the sample, whose p-values are stored
            found, expected = found[:3], expected[:3]
        if key.endswith(FROM_THE_LAW) and release == FIRST:
            assert_same_order(np.exp(found) if key == "decision_function" else found, expected)
            continue
        # A layer's output is a new fit, and so only as accurate as the solver.
        tol = 1e-4 if "float32" in name else 1e-6 if name in stored.LAYERS else 1e-9
        # The law is fitted in bins, whose edges may move with the rounding of a median.
        tol = 5e-3 if key.endswith(FROM_THE_LAW) else tol
        if expected.dtype.kind not in "fc":
            np.testing.assert_array_equal(found, expected, key)
            continue
        sizes = np.abs(expected[np.isfinite(expected)] * 1.0)
        size = np.median(sizes) if sizes.size > 1 else 0
        np.testing.assert_allclose(found, expected, tol, tol * size, err_msg=key)


@each([*stored.RESULTS, *stored.SEARCHES, *stored.LAYERS])
def test_a_pickle_answers_as_it_did(release, name):
    obj = pickle.loads(PICKLES[release][name])
    assert_answers(release, name, obj)
    assert_answers(release, name, pickle.loads(pickle.dumps(obj)))
    assert repr(obj)


@each([*stored.RESULTS, *stored.LAYERS])
def test_a_saved_file_answers_as_it_did(release, name, tmp_path):
    like = stored.layer(name) if name in stored.RUNNING else None
    obj = gcvx.load(DATA / release / f"{name}.gcvx", like=like)
    assert_answers(release, name, obj)
    gcvx.save(tmp_path / "again", obj)
    assert_answers(release, name, gcvx.load(tmp_path / "again", like=like))


@each([*stored.RESULTS, *stored.LAYERS], {"dense", "low-rank", *ESTIMATES, *stored.LAYERS})
def test_leaves_fill_what_the_same_call_builds_today(release, name):
    # With fewer rows than columns a target adds leaves, so the call must name the default of then.
    options = {"penalty": stored.SPHERICITY} if (release, name) == (FIRST, "low-rank") else {}
    # A fit that was rescaled by one factor is read into the same call without `rescaled`.
    call = (
        {"variance": "dense", "estimate-variance": "estimate"}.get(name, name)
        if release == FIRST
        else name
    )
    like = stored.layer(name) if name in stored.LAYERS else stored.RESULTS[call](**options)
    like = jax.tree.map(lambda a: jnp.zeros_like(a) if isinstance(a, jax.Array) else a, like)
    path = DATA / release / f"{name}.eqx"
    assert_answers(release, name, gcvx.load(path, like=like), ANSWERS[release]["leaves"][name])
    if name in stored.LAYERS:
        assert_answers(
            release, name, eqx.tree_deserialise_leaves(path, like), ANSWERS[release]["leaves"][name]
        )


def test_leaves_of_today_load_whole_and_those_of_another_call_are_refused(tmp_path):
    fit = stored.RESULTS["dense"]()
    eqx.tree_serialise_leaves(tmp_path / "leaves.eqx", (fit, fit))
    like = jax.tree.map(lambda a: jnp.zeros_like(a) if isinstance(a, jax.Array) else a, fit)
    assert eqx.tree_equal(gcvx.load(tmp_path / "leaves.eqx", like=(like, like)), (fit, fit))
    for other in like, (like, like, like):
        with pytest.raises(ValueError, match="do not match `like`"):
            gcvx.load(tmp_path / "leaves.eqx", like=other)
    with pytest.raises(ValueError, match="record of the sample.*Fit again"):
        gcvx.load(DATA / FIRST / "dense.eqx", like=like).pvalues(fit.location)


@each(["dense", "low-rank", "gaps", "estimate", "estimate-constant"])
def test_a_stored_fit_can_be_put_on_the_scale_of_variances(release, name):
    for fit in pickle.loads(PICKLES[release][name]), gcvx.load(DATA / release / f"{name}.gcvx"):
        np.testing.assert_allclose(fit.rescaled("variance").correlation, fit.correlation, atol=1e-9)


@each([n for n in stored.ADAPTERS if not n.startswith("trials")])
def test_a_pickled_adapter_answers_as_it_did(release, name):
    assert_answers(release, name, pickle.loads(PICKLES[release][name]))


@each(["detector", "detector-gaps"])
def test_a_pickled_detector_judges_new_rows(release, name):
    model = pickle.loads(PICKLES[release][name])
    assert model.predict(model.location_ + np.array([[0.1], [1e3]])).tolist() == [1, -1]


@each(stored.ADAPTERS)
def test_a_pickled_adapter_has_every_parameter(release, name):
    model = pickle.loads(PICKLES[release][name])
    assert type(model).__name__ in repr(model) and type(model).__name__ in model._repr_html_()
    assert repr(clone(model)) == repr(model)
    assert model.get_params().keys() == type(model)().get_params().keys()


def _covariances(model):
    return model.covariances_ if hasattr(model, "classes_") else model.covariance_


@each(stored.ADAPTERS, {"discriminant", "detector", "adaptive", "skfolio-adaptive"})
def test_a_pickled_adapter_fits_again(release, name):
    model, data = pickle.loads(PICKLES[release][name]), stored.ADAPTERS[name][1]
    results = [
        m.fit_transform(data) if name.startswith("trials") else _covariances(stored.fitted(m, data))
        for m in (clone(model), model)
    ]
    np.testing.assert_array_equal(*results)
    assert np.linalg.eigvalsh(results[0]).min() > 0


@each(["trials"])
def test_pickled_trials_keep_their_options(release, name):
    """They hold no fit, and `transform` computes the covariance's factor afresh."""
    found = pickle.loads(PICKLES[release][name]).transform(stored.BATCH.mT)
    ratios = found / ANSWERS[release]["values"]["trials"]["transform"]
    np.testing.assert_allclose(ratios / ratios[:, :1, :1], 1, rtol=1e-4)


@each(stored.RUNNING, {"running"})
def test_stored_running_statistics_go_on_training(release, name):
    layer, state = pickle.loads(PICKLES[release][name])
    location, old = layer.statistics(state)
    x = stored.rows(25, 4, stored.RUNNING[name])
    centre, batch = layer.statistics(layer(x, stored.layer(name)[1])[1])
    # At the running location, the sixth batch has the share (1 - m) / (1 - m^6) of a geodesic.
    new = layer.statistics(layer(x + np.asarray(location - centre), state)[1])[1]
    share = (1 - layer.momentum) / (1 - layer.momentum**6)
    power = scipy.linalg.fractional_matrix_power(np.linalg.solve(old, batch), share)
    np.testing.assert_allclose(new, old @ power, atol=1e-3 if "float32" in name else 1e-6)
