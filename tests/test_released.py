"""What the first release computed, accepted and stored still holds. See `released.py`."""

import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from sklearn.base import clone

import gcvx

from . import released

DATA = Path(__file__).parent / "data" / "v1"
RECORDED = dict(np.load(DATA / "results.npz"))
# Fractional weights are relative. These are what 8a4db8a gave for them once they were at most 1.
RECORDED |= np.load(DATA / "relative_weights.npz")
# The first release's rough factor stood in for the exact one, which test_calibration.py checks.
for call, ratio in {
    "symmetric-kl": 1.00077416,
    "function": 0.99383252,
    "wide-dense": 1.00723163,
}.items():
    RECORDED[f"{call}/covariance"] *= ratio
    RECORDED[f"{call}/logdet"] += RECORDED[f"{call}/location"].size * np.log(ratio)
pytestmark = pytest.mark.filterwarnings("ignore::gcvx.FitWarning")


def assert_close(found, expected, name=""):
    """To the solver's tolerance, relative to the largest entry."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), name
    if expected.dtype.kind not in "fc":
        return np.testing.assert_array_equal(found, expected, name)
    tol = 1e-6 if np.finfo(expected.dtype).bits == 64 else 1e-3
    size = np.abs(expected[np.isfinite(expected)]).max(initial=1e-3)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol * size, err_msg=name)


@pytest.mark.slow
# The first release sampled the pairs of 260 rows. All are used now; see test_pairs.py.
@pytest.mark.parametrize("name", [name for name in released.CALLS if name != "sampled-pairs"])
def test_results_are_those_recorded(name):
    found = {f"{name}/{member}": value for member, value in released.CALLS[name]().items()}
    assert found.keys() == {key for key in RECORDED if key.startswith(f"{name}/")}
    for key, value in found.items():
        assert_close(value, RECORDED[key], key)


def test_every_signature_accepts_what_it_did():
    present = released.signatures()
    for name, old in json.loads((DATA / "signatures.json").read_text()).items():
        new = present[name] or []
        for parameter in old or []:
            if parameter[2] is None:  # a required argument may gain a default
                parameter[2] = next((p[2] for p in new if p[0] == parameter[0]), None)
            # The defaults that CHANGELOG.md lists as changed.
            elif parameter[0] == "center" and name.startswith("gcvx.nn"):
                parameter[2] = "'soft_median'"
            elif parameter[0] == "target" and name.startswith(("gcvx.sklearn", "gcvx.skfolio")):
                parameter[2] = "'auto'"
            elif parameter[0] == "penalty" and parameter[2] == "Sphericity()":
                parameter[2] = repr(gcvx.penalties.Sphericity("auto"))
        positional = [p for p in old or [] if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert all(parameter in new for parameter in old or []), name
        added = [p for p in new if old and p not in old]
        assert all(default is not None for *_, default in added), name


@pytest.fixture(scope="module")
def objects():
    return pickle.loads((DATA / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", released.estimators())
def test_a_pickled_estimator_works_and_refits(objects, name):
    estimator, expected = objects["estimators"][name], RECORDED[f"estimator/{name}"]
    assert_close(released.use(name, estimator), expected)
    data = released.TALL.T[None] if name == "trials" else released.TALL
    again = clone(estimator).fit(data)
    if name == "skfolio":
        # It is now on the scale of variances, which keeps the correlations.
        units = np.sqrt(np.diag(again.covariance_) / np.diag(estimator.covariance_))
        assert_close(again.covariance_, estimator.covariance_ * np.outer(units, units))
    else:
        assert_close(released.use(name, again), expected)


@pytest.mark.parametrize("name", released.layers())
def test_a_saved_layer_gives_the_same_output(objects, name):
    loaded = eqx.tree_deserialise_leaves(DATA / "layers.eqx", released.layers())
    for layer in (loaded[name], objects["layers"][name]):
        assert_close(layer(released.TALL), RECORDED[f"layer/{name}"])


def test_saved_results_open_whole(objects):
    fresh = released.results()
    blank = jax.tree.map(jax.numpy.zeros_like, fresh)
    for found in (gcvx.load(DATA / "results.eqx", like=blank), objects["results"]):
        assert_close(found["dense"].covariance, fresh["dense"].covariance)
        assert_close(found["low-rank"].precision, fresh["low-rank"].precision)
        assert_close(found["validation"].scores, fresh["validation"].scores)
        assert_close(found["minimum"].value, np.eye(3))


def test_pickled_terms_and_solvers_work(objects):
    others, s = objects["others"], np.diag([1.0, 2, 3, 4])
    assert_close(others["term"](s), 10 + released.MIXED(s))
    assert_close(
        others["objective"](s), gcvx.objective(released.TALL, released.T, released.KL, 1)(s)
    )
    assert_close(others["loss"].rho(2.0, 3), 6.0)
    old, new = (
        gcvx.fit(released.TALL, alpha=1.0, solver=solver)
        for solver in (others["solver"], gcvx.solvers.PartialNewton())
    )
    np.testing.assert_array_equal(old.covariance, new.covariance)
    assert old.steps == new.steps and "PartialNewton" in repr(others["solver"])
    assert others["status"] is gcvx.Status.MAX_STEPS
    assert_close(others["ranking"][0].cv.alpha, RECORDED["cv-shared/alpha"])
