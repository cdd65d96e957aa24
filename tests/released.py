"""Calls whose results, and objects whose files, were recorded from a release.

To record, put that release's `gcvx` first on the path and run `python tests/released.py FOLDER`.
"""

import inspect
import json
import operator
import pickle
import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import gcvx
import gcvx.plot
import gcvx.skfolio
import gcvx.sklearn
from gcvx import losses, penalties, solvers

TYLER, T = losses.Tyler(), losses.StudentT(3)
SPHERICITY, KL = penalties.Sphericity(), penalties.KL()


def rows(n, q, dtype=np.float64):
    rng = np.random.default_rng(100 * n + q)
    x = rng.standard_normal((n, q))
    if np.issubdtype(dtype, np.complexfloating):
        x = x + 1j * rng.standard_normal((n, q))
    x = x @ (np.eye(q) + 0.4 * rng.standard_normal((q, q)) / np.sqrt(q))
    return (x / np.sqrt(rng.chisquare(4, (n, 1)) / 4) + 0.2).astype(dtype)


def weights(n):
    return np.resize([1, 2, 0, 0.5, 1.5, 1, 1], n)


def tied(n, q):
    x = rows(n, q)
    x[2:, 1], x[:, -1] = 0, x[:, 0]
    return x


def own_penalty(s):
    return jnp.trace(s) + jnp.trace(jnp.linalg.inv(s))


def own_loss(s, q):
    return 2 * q * jnp.sqrt(1 + s)


def named(args, options):
    """With the penalty that the release took where none was named."""
    return options | ({"penalty": SPHERICITY} if len(args) < 3 else {})


def fit(*args, function="fit", **options):
    options = named(args, options) if "alpha" in options else options

    def run():
        found = getattr(gcvx, function)(*args, **options)
        names = ("scatter", "covariance", "location", "robust_weights", "logdet", "status")
        return {name: getattr(found, name) for name in names}

    return run


def validate(*args, **options):
    def run():
        cv = gcvx.cross_validate(*args, **named(args, options))
        names = ("alphas", "row_scores", "status", "alpha", "ignored_columns", "log_likelihood")
        found = {name: getattr(cv, name) for name in names if getattr(cv, name) is not None}
        return found | {"covariance": cv.fit.covariance}

    return run


def gradient(function, x):
    return lambda: {"gradient": jax.jit(jax.grad(function))(x)}


TALL, WIDE, FLAT = rows(25, 4), rows(7, 11), rows(7, 45)
MIXED = penalties.Exp(penalties.LogCondition(np.arange(1.0, 5)), 0.5) + 0.3 * penalties.Inverse(KL)
CALLS = {
    "tyler": fit(TALL),
    "default": fit(TALL, alpha=1.0),
    "weighted": fit(TALL, alpha=1.0, weights=weights(25)),
    "float32": fit(rows(25, 4, np.float32), alpha=1.0),
    "complex": fit(rows(25, 4, complex), T, KL, 0.3, center="mean"),
    "complex64": fit(rows(7, 11, np.complex64), alpha=30.0, center=0.0),
    "gaussian": fit(TALL, losses.Gaussian(), center="mean"),
    "huber": fit(TALL, losses.Huber(), penalties.LogSphericity("diagonal"), 1.0),
    "power": fit(TALL, losses.GeneralizedGaussian(1.3), penalties.Geodesic(), 0.1, center=0.2),
    "custom": fit(TALL, losses.Custom(own_loss), penalties.GeodesicShape(), 0.1),
    "symmetric-kl": fit(TALL, T, penalties.SymmetricKL(np.eye(4) + 0.3), 0.1),
    "function": fit(TALL, T, gcvx.Term.from_function(own_penalty), 0.1, center=0.0),
    "mixed-targets": fit(TALL, T, MIXED, 0.3),
    "joint-t": fit(TALL, T, center="joint"),
    "joint-tyler": fit(TALL, alpha=1.0, center="joint"),
    "pairs": fit(TALL, T, SPHERICITY, 1.0, center="pairs", weights=weights(25)),
    "sampled-pairs": fit(rows(260, 3), center="pairs"),
    "row-weights": fit(WIDE, alpha=30.0),
    "row-weights-kl": fit(WIDE, T, penalties.KL(np.arange(1.0, 12)), 2.0, weights=weights(7)),
    "row-weights-joint": fit(WIDE, T, KL, 2.0, center="joint"),
    "span": fit(FLAT, T, penalties.GeodesicShape(), 1.0),
    "span-pairs": fit(FLAT, TYLER, SPHERICITY, 600.0, center="pairs"),
    "wide-dense": fit(WIDE, TYLER, penalties.LogCondition(), 20.0, center=0.0),
    "partial-newton": fit(TALL, alpha=1.0, solver=solvers.PartialNewton()),
    "init": fit(WIDE, alpha=30.0, init=np.eye(11)),
    "batch": fit(rows(75, 4).reshape(3, 25, 4), alpha=np.array([0.1, 1.0, 9.0])),
    "path": fit(TALL, TYLER, SPHERICITY, [1.0, 9.0, 0.1], function="path"),
    "path-wide": fit(WIDE, TYLER, KL, [0.1, 9.0, 2.0], function="path", throw=False),
    "cv-shared": validate(TALL),
    "cv-shared-float32": validate(rows(25, 4, np.float32), T, KL, [0.1, 1.0], center="mean"),
    "cv-row-weights": validate(WIDE),
    "cv-reweighting": validate(rows(12, 8, complex), T, SPHERICITY, [1.0, 9.0], center=0.0),
    "cv-span": validate(FLAT, T, penalties.GeodesicShape(), [0.3, 3.0]),
    "cv-blocks": validate(TALL, T, KL, folds=4),
    "cv-labels": validate(TALL, alphas=[0.3, 3.0], folds=np.arange(25) % 3, score=T),
    "cv-approximate": validate(rows(90, 3), T, KL, [0.01, 0.1], approximate=True),
    "cv-joint": validate(rows(14, 3), T, SPHERICITY, [0.3, 3.0], center="joint"),
    "cv-pairs": validate(rows(9, 3), alphas=[0.3, 3.0], center="pairs", criterion="median"),
    "cv-guard": validate(tied(40, 6)),
    "cv-batch": validate(rows(54, 9).reshape(3, 18, 9), alphas=[5.0, 20.0], center=0.0),
    "gradient": gradient(lambda x: gcvx.fit(x, TYLER, SPHERICITY, 1.0).logdet, TALL),
    "gradient-wide": gradient(lambda x: gcvx.fit(x, T, KL, 2.0, center="mean").logdet, WIDE),
    "gradient-cv": gradient(
        lambda x: gcvx.cross_validate(x, TYLER, SPHERICITY, [1.0], center=0.0).scores[0], TALL
    ),
}


def layers():
    centre = {"center": "spatial_median"}  # the default then
    """Layers as they are built in code, before any training."""
    target = penalties.Sphericity(np.arange(1.0, 5))
    return {
        "pool": gcvx.nn.ScatterPool(T, target, 2.0, learn=("alpha", "df", "target"), **centre),
        "whiten": gcvx.nn.Whiten(TYLER, penalties.GeodesicShape(), 0.5, **centre),
    }


def estimators():
    return {
        "fixed": gcvx.sklearn.RobustCovariance(loss=T, penalty=2 * penalties.Exp(KL)),
        "validated": gcvx.sklearn.RobustCovarianceCV(),
        "skfolio": gcvx.skfolio.RobustCovarianceCV(folds=3),
        "trials": gcvx.sklearn.TrialCovariances(loss=losses.Huber()),
    }


def use(name, estimator):
    return estimator.transform(TALL.T[None]) if name == "trials" else estimator.mahalanobis(TALL)


def results():
    """A dense fit, a low-rank one, a cross-validation and a minimum."""
    return {
        "dense": gcvx.fit(TALL, TYLER, SPHERICITY, 1.0, history=True),
        "low-rank": gcvx.fit(WIDE, T, penalties.KL(np.arange(1.0, 12)), 2.0),
        "validation": gcvx.cross_validate(TALL, TYLER, SPHERICITY),
        "minimum": gcvx.minimize(KL, 2 * np.eye(3)),
    }


def signatures():
    """Each public callable's parameters: name, kind and default. Other members map to None."""
    modules = [gcvx, gcvx.geometry, losses, penalties, solvers, gcvx.nn, gcvx.optim, gcvx.plot]
    found = {}
    for module in [*modules, gcvx.sklearn, gcvx.skfolio]:
        for name in module.__all__:
            members = {name: getattr(module, name)}
            if inspect.isclass(cls := members[name]):
                own = [c for c in cls.__mro__ if c.__module__.startswith("gcvx")]
                names = {n for c in own for n in (*vars(c), *vars(c).get("__annotations__", ()))}
                members |= {f"{name}.{n}": getattr(cls, n, None) for n in names if n[0] != "_"}
            for label, member in members.items():
                found[f"{module.__name__}.{label}"] = _parameters(member)
    return found


def _parameters(member):
    if inspect.isclass(member):
        member = member.__init__
    if not inspect.isfunction(member) or not member.__module__.startswith("gcvx"):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(member).parameters.values()
    ]


def record(folder):
    arrays = {f"{name}/{k}": v for name, call in CALLS.items() for k, v in call().items()}
    trained = {name: jax.tree.map(lambda a: a + 0.3, layer) for name, layer in layers().items()}
    eqx.tree_serialise_leaves(folder / "layers.eqx", trained)
    arrays |= {f"layer/{name}": layer(TALL) for name, layer in trained.items()}
    fitted = {n: e.fit(TALL.T[None] if n == "trials" else TALL) for n, e in estimators().items()}
    arrays |= {f"estimator/{name}": use(name, estimator) for name, estimator in fitted.items()}
    eqx.tree_serialise_leaves(folder / "results.eqx", results())
    others = {"solver": solvers.PartialNewton(), "loss": losses.Custom(operator.mul)}
    others |= {
        "term": gcvx.Term.from_function(operator.methodcaller("trace")) + MIXED,
        "status": gcvx.Status.MAX_STEPS,
    }
    others |= {"objective": gcvx.objective(TALL, T, KL, 1.0)}
    others |= {"ranking": gcvx.select(TALL, TYLER, SPHERICITY)}
    objects = {"estimators": fitted, "layers": trained, "results": results(), "others": others}
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects, 4))
    np.savez_compressed(folder / "results.npz", **arrays)
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(signatures().items())]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gcvx.FitWarning)
    record(Path(sys.argv[1]))
