"""What 8a4db8a stored opens, and answers as it did. Never record these files again."""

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

DATA = Path(__file__).parent / "data" / "8a4db8a"
PICKLES, ANSWERS = (
    pickle.loads((DATA / f"{n}.pickle").read_bytes()) for n in ("objects", "answers")
)
pytestmark = pytest.mark.filterwarnings("ignore::gcvx.FitWarning")


def slow_but(quick, names):
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in names]


# These are read from the stored distances, by a law that has changed.
FROM_THE_LAW = "pvalues", "decision_function"
# The law compiles for each shape, so it is asked of one fit with each kind of record.
JUDGED = "dense", "batch", "gaps", "trim", "estimate-gaps", "detector", "detector-gaps"


def assert_same_order(found, expected):
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    for new, old in zip(*(a.reshape(-1, a.shape[-1]) for a in (found, expected)), strict=True):
        new, old = new[~np.isnan(old)], old[~np.isnan(old)]
        assert len(old) == 0 or scipy.stats.spearmanr(new, old)[0] > 0.9 and new.min() >= 0


def assert_answers(name, obj, keys=None):
    recorded, questions = ANSWERS["values"][name], stored.questions(name)
    assert recorded
    for key in keys or recorded:
        if key.endswith(FROM_THE_LAW) and name not in JUDGED:
            continue
        found, expected = np.asarray(questions[key](obj)), recorded[key]
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype), key
        if key == "predict":  # the first rows are of the sample, whose p-values are stored
            found, expected = found[:3], expected[:3]
        if key.endswith(FROM_THE_LAW):
            assert_same_order(np.exp(found) if key == "decision_function" else found, expected)
            continue
        # A layer's output is a new fit, and so only as accurate as the solver.
        tol = 1e-4 if "float32" in name else 1e-6 if name in stored.LAYERS else 1e-9
        sizes = np.abs(expected[np.isfinite(expected)] * 1.0)
        size = np.median(sizes) if sizes.size > 1 else 0
        np.testing.assert_allclose(found, expected, tol, tol * size, err_msg=key)


@pytest.mark.parametrize("name", [*stored.RESULTS, *stored.SEARCHES, *stored.LAYERS])
def test_a_pickle_answers_as_it_did(name):
    obj = pickle.loads(PICKLES[name])
    assert_answers(name, obj)
    assert_answers(name, pickle.loads(pickle.dumps(obj)))
    assert repr(obj)


@pytest.mark.parametrize("name", [*stored.RESULTS, *stored.LAYERS])
def test_a_saved_file_answers_as_it_did(name, tmp_path):
    like = stored.layer(name) if name in stored.RUNNING else None
    obj = gcvx.load(DATA / f"{name}.gcvx", like=like)
    assert_answers(name, obj)
    gcvx.save(tmp_path / "again", obj)
    assert_answers(name, gcvx.load(tmp_path / "again", like=like))


@pytest.mark.parametrize(
    "name", [*slow_but({"dense", "low-rank", "estimate"}, stored.RESULTS), *stored.LAYERS]
)
def test_leaves_fill_what_the_same_call_builds_today(name):
    # With fewer rows than columns a target adds leaves, so the call must name the default of then.
    options = {"penalty": stored.SPHERICITY} if name == "low-rank" else {}
    # A fit that was rescaled by one factor is read into the same call without `rescaled`.
    call = {"variance": "dense", "estimate-variance": "estimate"}.get(name, name)
    like = stored.layer(name) if name in stored.LAYERS else stored.RESULTS[call](**options)
    like = jax.tree.map(lambda a: jnp.zeros_like(a) if isinstance(a, jax.Array) else a, like)
    path = DATA / f"{name}.eqx"
    assert_answers(name, gcvx.load(path, like=like), ANSWERS["leaves"][name])
    if name in stored.LAYERS:
        assert_answers(name, eqx.tree_deserialise_leaves(path, like), ANSWERS["leaves"][name])


def test_leaves_of_today_load_whole_and_those_of_another_call_are_refused(tmp_path):
    fit = stored.RESULTS["dense"]()
    eqx.tree_serialise_leaves(tmp_path / "leaves.eqx", (fit, fit))
    like = jax.tree.map(lambda a: jnp.zeros_like(a) if isinstance(a, jax.Array) else a, fit)
    assert eqx.tree_equal(gcvx.load(tmp_path / "leaves.eqx", like=(like, like)), (fit, fit))
    for other in like, (like, like, like):
        with pytest.raises(ValueError, match="do not match `like`"):
            gcvx.load(tmp_path / "leaves.eqx", like=other)
    with pytest.raises(ValueError, match="record of the sample.*Fit again"):
        gcvx.load(DATA / "dense.eqx", like=like).pvalues(fit.location)


@pytest.mark.parametrize("name", ["dense", "low-rank", "gaps", "estimate", "estimate-constant"])
def test_a_stored_fit_can_be_put_on_the_scale_of_variances(name):
    for fit in pickle.loads(PICKLES[name]), gcvx.load(DATA / f"{name}.gcvx"):
        np.testing.assert_allclose(fit.rescaled("variance").correlation, fit.correlation, atol=1e-9)


@pytest.mark.parametrize("name", [n for n in stored.ADAPTERS if not n.startswith("trials")])
def test_a_pickled_adapter_answers_as_it_did(name):
    assert_answers(name, pickle.loads(PICKLES[name]))


@pytest.mark.parametrize("name", ["detector", "detector-gaps"])
def test_a_pickled_detector_judges_new_rows(name):
    model = pickle.loads(PICKLES[name])
    assert model.predict(model.location_ + np.array([[0.1], [1e3]])).tolist() == [1, -1]


@pytest.mark.parametrize("name", stored.ADAPTERS)
def test_a_pickled_adapter_has_every_parameter(name):
    model = pickle.loads(PICKLES[name])
    assert type(model).__name__ in repr(model) and type(model).__name__ in model._repr_html_()
    assert repr(clone(model)) == repr(model)
    assert model.get_params().keys() == type(model)().get_params().keys()


@pytest.mark.parametrize("name", slow_but({"adaptive", "skfolio-adaptive"}, stored.ADAPTERS))
def test_a_pickled_adapter_fits_again(name):
    model, data = pickle.loads(PICKLES[name]), stored.ADAPTERS[name][1]
    results = [
        m.fit_transform(data) if name.startswith("trials") else m.fit(data).covariance_
        for m in (clone(model), model)
    ]
    np.testing.assert_array_equal(*results)
    assert np.linalg.eigvalsh(results[0]).min() > 0


def test_pickled_trials_keep_their_options():
    """They hold no fit, and `transform` computes the covariance's factor afresh."""
    found = pickle.loads(PICKLES["trials"]).transform(stored.BATCH.mT)
    ratios = found / ANSWERS["values"]["trials"]["transform"]
    np.testing.assert_allclose(ratios / ratios[:, :1, :1], 1, rtol=1e-4)


@pytest.mark.parametrize("name", slow_but({"running"}, stored.RUNNING))
def test_stored_running_statistics_go_on_training(name):
    layer, state = pickle.loads(PICKLES[name])
    location, old = layer.statistics(state)
    x = stored.rows(25, 4, stored.RUNNING[name])
    centre, batch = layer.statistics(layer(x, stored.layer(name)[1])[1])
    # Moved to the running location, the sixth batch has the share 0.1 / (1 - 0.9^6) of a geodesic.
    new = layer.statistics(layer(x + np.asarray(location - centre), state)[1])[1]
    power = scipy.linalg.fractional_matrix_power(np.linalg.solve(old, batch), 0.1 / (1 - 0.9**6))
    np.testing.assert_allclose(new, old @ power, atol=1e-3 if "float32" in name else 1e-6)
