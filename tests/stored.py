"""Objects that releases saved, pickled and serialised, and what each of them answered.

To record, copy this file into that release's `tests` and, from the folder above, run
`python -c "from tests import stored; stored.record('FOLDER')"`.
"""

import pickle
import warnings
from functools import partial
from operator import attrgetter, methodcaller
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import gcvx
from gcvx import losses, nn, penalties, skfolio, sklearn, structures

from .released import KL, SPHERICITY, TALL, TYLER, WIDE, T, rows, weights


def changed(x, where, value):
    x = x.copy()
    x[where] = value
    return x


FRAME = pd.DataFrame(TALL, pd.date_range("2020-01-01", periods=25), list("abcd"))
GAPS = changed(TALL, ([0, 3, 4, 9], [1, 1, 2, 0]), np.nan)
DIRTY = changed(TALL, slice(3), 30 * TALL[:3])
CONSTANT, STALE = changed(TALL, np.s_[:, 1], 2.0), changed(TALL, np.s_[3:, 1], 0.0)
SPOILT = changed(rows(80, 4), (np.arange(0, 80, 8), np.arange(10) % 4), 60.0)
SPOILT_FRAME = pd.DataFrame(changed(SPOILT, (3, 1), np.nan), columns=FRAME.columns)
BATCH = rows(75, 4).reshape(3, 25, 4)
STRUCTURES = {
    "kronecker": structures.Kronecker(2, 2),
    "blocks": structures.Blocks([0, 0, 1, 1]),
    "persymmetric": structures.Persymmetric(),
    "circulant": structures.Circulant(),
    "symmetry": structures.Symmetry([np.eye(4), np.eye(4)[[1, 0, 2, 3]]]),
}

# Calls that return a `Fit` or a `CrossValidation`.
RESULTS = {
    "unpenalised": partial(gcvx.fit, TALL),
    "dense": partial(gcvx.fit, TALL, alpha=1.0),
    "history": partial(gcvx.fit, TALL, T, SPHERICITY, "auto", history=True),
    "low-rank": partial(gcvx.fit, WIDE, alpha=30.0),
    "low-rank-target": partial(gcvx.fit, WIDE, T, penalties.KL("diagonal"), 2.0),
    "complex": partial(gcvx.fit, rows(25, 4, complex), T, KL, 0.3),
    "float32": partial(gcvx.fit, TALL.astype(np.float32), alpha=1.0),
    "batch": partial(gcvx.fit, BATCH, alpha=np.array([0.1, 1.0, 9.0])),
    "failed": partial(gcvx.fit, changed(BATCH, 1, 0.0), alpha=1.0, throw=False),
    "path": partial(gcvx.path, TALL, TYLER, SPHERICITY, [1.0, 9.0, 0.1]),
    "pairs": partial(gcvx.fit, TALL, T, SPHERICITY, 1.0, center="pairs"),
    "weights": partial(gcvx.fit, TALL, alpha=1.0, weights=weights(25)),
    "frame": partial(gcvx.fit, FRAME, alpha=1.0),
    "trim": partial(gcvx.fit, DIRTY, T, SPHERICITY, 1.0, trim=0.3),
    "gaps": partial(gcvx.fit, GAPS, T, SPHERICITY, 1.0, missing="use"),
    "variance": lambda: gcvx.fit(TALL, alpha=1.0).rescaled("variance"),
    **{
        name: partial(gcvx.fit, TALL, T, SPHERICITY, 1.0, structure=structure)
        for name, structure in STRUCTURES.items()
    },
    "cv": partial(gcvx.cross_validate, TALL),
    "cv-wide": partial(gcvx.cross_validate, WIDE, T, KL, [0.3, 3.0]),
    "cv-constant": partial(gcvx.cross_validate, STALE),
    "estimate": partial(gcvx.estimate, TALL),
    "estimate-wide": partial(gcvx.estimate, WIDE),
    "estimate-flat": partial(gcvx.estimate, rows(7, 45)),
    "estimate-complex": partial(gcvx.estimate, rows(25, 4, complex)),
    "estimate-float32": partial(gcvx.estimate, TALL.astype(np.float32)),
    "estimate-batch": partial(gcvx.estimate, BATCH),
    "estimate-constant": partial(gcvx.estimate, CONSTANT),
    "estimate-stale": partial(gcvx.estimate, STALE),
    "estimate-wide-constant": partial(gcvx.estimate, changed(WIDE, np.s_[:, 1], 2.0)),
    "estimate-trim": partial(gcvx.estimate, DIRTY, trim=0.3),
    "estimate-gaps": partial(gcvx.estimate, GAPS, missing="use"),
    "estimate-weights": partial(gcvx.estimate, TALL, weights=weights(25)),
    "estimate-frame": partial(gcvx.estimate, FRAME),
    "estimate-variance": lambda: gcvx.estimate(DIRTY).rescaled("variance"),
    # Since f7cfd47.
    "cells": partial(gcvx.estimate, SPOILT, cells=True),
    "cells-none": partial(gcvx.estimate, TALL, cells=True),
    "cells-frame": partial(gcvx.estimate, SPOILT_FRAME, cells=True, trim=0.4, missing="use"),
    "estimate-wide-gaps": partial(gcvx.estimate, changed(WIDE, (0, 1), np.nan), missing="use"),
}

# Only pickles hold these.
SEARCHES = {
    "select": partial(gcvx.select, TALL, [losses.Gaussian(), T], [SPHERICITY], folds=5),
    "tune": partial(gcvx.tune, TALL, T, SPHERICITY, learn=("alpha", "df"), folds=5),
}

# Each adapter, unfitted, and its data.
ADAPTERS = {
    "adaptive": (sklearn.AdaptiveCovariance(), TALL),
    "adaptive-options": (sklearn.AdaptiveCovariance("variance", 10.0, 0.2, "use"), GAPS),
    "adaptive-frame": (sklearn.AdaptiveCovariance(), FRAME),
    "robust": (sklearn.RobustCovariance(), TALL),
    "robust-options": (
        sklearn.RobustCovariance(
            2.0, target="diagonal", store_precision=False, structure=STRUCTURES["blocks"]
        ),
        FRAME,
    ),
    "validated": (sklearn.RobustCovarianceCV(), TALL),
    "detector": (sklearn.OutlierDetector(), DIRTY),
    "detector-frame": (sklearn.OutlierDetector(), FRAME),
    "detector-gaps": (sklearn.OutlierDetector(missing="use"), GAPS),
    "trials": (sklearn.TrialCovariances(), BATCH.mT),
    "trials-adaptive": (sklearn.TrialCovariances(method="adaptive"), BATCH.mT),
    "skfolio-adaptive": (skfolio.AdaptiveCovariance(half_life=10.0), FRAME),
    "skfolio-gaps": (skfolio.AdaptiveCovariance(), GAPS),
    "skfolio-robust": (skfolio.RobustCovariance(), FRAME),
    "skfolio-validated": (skfolio.RobustCovarianceCV(), TALL),
    # Since f7cfd47.
    "adaptive-cells": (sklearn.AdaptiveCovariance(cells=True), SPOILT),
    "detector-cells": (sklearn.OutlierDetector(), SPOILT),
    "discriminant": (sklearn.RobustDiscriminant(), SPOILT),
    "skfolio-dynamic": (skfolio.DynamicCovariance(), FRAME),
}
CLASSES = np.arange(80) % 2


def fitted(model, data):
    return model.fit(data, CLASSES if isinstance(model, sklearn.RobustDiscriminant) else None)


RUNNING = {"running": np.float64, "running-float32": np.float32, "running-complex": np.complex128}
RUNNING["running-default"] = np.float64
# The defaults up to f7cfd47, which a template for Equinox's leaves must name.
CENTRE = {"center": "spatial_median"}
EARLIER = CENTRE | {"penalty": penalties.Sphericity("auto")}


def layer(name):
    """As it is built in code, before any training. A `RunningWhiten` comes with its state."""
    if name in RUNNING:
        build = eqx.nn.make_with_state(nn.RunningWhiten)
        if name == "running-default":
            return build(4, dtype=np.float64, **EARLIER)
        return build(4, T, SPHERICITY, "auto", momentum=0.9, dtype=RUNNING[name], **CENTRE)
    if name.endswith("-default"):
        return (nn.Whiten if name == "whiten-default" else nn.ScatterPool)(**EARLIER)
    if name == "whiten":
        return nn.Whiten(TYLER, SPHERICITY, "auto", **CENTRE)
    if name == "pool-structure":
        structure = STRUCTURES["kronecker"]
        return nn.ScatterPool(T, SPHERICITY, "auto", "sqrt", structure=structure, **CENTRE)
    target = penalties.Sphericity(np.arange(1.0, 5))
    return nn.ScatterPool(T, target, 2.0, scale="shape", learn=("alpha", "df", "target"), **CENTRE)


LAYERS = ("pool", "pool-structure", "whiten", "pool-default", "whiten-default", *RUNNING)


def trained(name):
    move = partial(jax.tree.map, lambda a: a + 0.3 if eqx.is_array(a) else a)
    if name not in RUNNING:
        return move(layer(name))
    running, state = layer(name)
    running = move(running)
    for batch in rows(125, 4, RUNNING[name]).reshape(5, 25, 4):
        _, state = running(3 * batch, state)
    return running, state


def _new_rows(location):
    return rows(6, location.shape[-1], location.dtype)


def _on_new_rows(method):
    return lambda fit: getattr(fit, method)(_new_rows(fit.location))


_OF_FIT = {
    name: attrgetter(name)
    for name in (
        *("scatter", "covariance", "precision", "logdet", "location", "robust_weights", "alpha"),
        *("status", "steps", "gradient_norm", "kept", "row_pvalues", "factors", "history.value"),
        *("bad_cells", "correlation"),
    )
} | {name: _on_new_rows(name) for name in ("mahalanobis", "whiten", "pvalues", "residuals")}
_OF_FIT["impute"] = lambda fit: fit.impute(changed(_new_rows(fit.location), (0, 1), np.nan))
_OF_FIT["bulk"] = lambda fit: fit.rescaled("bulk").covariance
_OF_CV = (
    *("alphas", "scores", "status", "row_scores", "log_likelihood", "alpha", "at_edge", "by_rule"),
    *("ignored_columns", "ignored_directions", "dependent_columns"),
)


def _within(part, questions):
    return {f"{part}.{k}": lambda o, ask=ask: ask(getattr(o, part)) for k, ask in questions.items()}


def _of_adapter(name):
    data = ADAPTERS[name][1]
    # Rows of the sample, which a detector recognises, and new ones.
    y = np.vstack([np.asarray(data)[:3], rows(6, 4)]) if data.ndim == 2 else data
    y = pd.DataFrame(y, columns=data.columns) if data is FRAME else y
    methods = ("mahalanobis", "pvalues", "decision_function", "predict", "score", "transform")
    methods += ("residuals", "predict_proba")
    attributes = ("covariance_", "location_", "robust_weights_", "support_", "alpha_", "pvalues_")
    attributes += ("bad_cells_", "means_", "covariances_")
    return (
        {method: methodcaller(method, y) for method in methods}
        | {name: attrgetter(name) for name in (*attributes, "shrinkage_", "n_features_in_")}
        | {"precision": methodcaller("get_precision")}
        | {"losses": lambda model: model.cv_results_["mean_test_loss"]}
    )


def _of_layer(name):
    if name in RUNNING:
        x = rows(6, 4, RUNNING[name])
        return {
            "output": lambda pair: eqx.nn.inference_mode(pair[0])(x, pair[1])[0],
            "location": lambda pair: pair[0].statistics(pair[1])[0],
            "covariance": lambda pair: pair[0].statistics(pair[1])[1],
            "alpha": lambda pair: pair[0].whiten.alpha,
        }

    def output(layer):
        # The covariance's factor is computed afresh in each call, so it is not part of the file.
        found = layer(TALL)
        return found if name == "pool" else found / np.linalg.norm(found)

    return {"output": output} | {k: attrgetter(k) for k in ("alpha", "loss.df", "penalty.target")}


def questions(name):
    """Functions of the object of this name. Those that its release could answer are recorded."""
    if name in LAYERS:
        return _of_layer(name)
    if name in ADAPTERS:
        return _of_adapter(name)
    if name == "select":
        members = ("alpha", "score", "cv.scores", "cv.fit.covariance")
        return {k: lambda ranking, k=k: list(map(attrgetter(k), ranking)) for k in members}
    if name == "tune":
        members = ("alpha", "loss.df", "history", "converged")
    elif name.startswith("cv"):
        members = _OF_CV
    else:
        return _OF_FIT
    return {k: attrgetter(k) for k in members} | _within("fit", _OF_FIT)


def _answers(name, obj):
    found = {}
    for key, ask in questions(name).items():
        try:
            value = ask(obj)
        except (AttributeError, TypeError, ValueError):
            continue
        if value is not None:
            found[key] = np.asarray(value)
    return found


def record(folder):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gcvx.FitWarning)
    folder = Path(folder)
    objects = {name: call() for name, call in RESULTS.items()} | {k: trained(k) for k in LAYERS}
    answers = {}
    for name, obj in objects.items():
        gcvx.save(folder / f"{name}.gcvx", obj)
        eqx.tree_serialise_leaves(folder / f"{name}.eqx", obj)
    # A plain fit's leaves lack its record of the sample, and so answer fewer questions.
    answers["leaves"] = {
        k: list(_answers(k, jax.tree.map(lambda a: a, o))) for k, o in objects.items()
    }
    objects |= {name: call() for name, call in SEARCHES.items()}
    objects |= {name: fitted(*pair) for name, pair in ADAPTERS.items()}
    answers["values"] = {name: _answers(name, obj) for name, obj in objects.items()}
    # One pickle for each, so that one that fails to open hides no other.
    pickles = {name: pickle.dumps(obj, 4) for name, obj in objects.items()}
    (folder / "objects.pickle").write_bytes(pickle.dumps(pickles, 4))
    (folder / "answers.pickle").write_bytes(pickle.dumps(answers, 4))
