"""Bad input and missing minimisers give a named cause, never a number."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gcvx
from gcvx import FitError, Status, losses, penalties

from .helpers import distance, sample

X = sample(0, 25, 4)
WIDE = sample(0, 6, 9)


def with_entries(value, *places):
    x = X.copy()
    for place in places:
        x[place] = value
    return x


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (dict(x=X[:, 0]), ValueError, "1-D"),
        (dict(x=np.zeros((0, 3))), ValueError, "empty"),
        (dict(x=X[:1]), ValueError, "one row"),
        (dict(x=[["a", "b"], ["c", "d"]]), TypeError, "numbers"),
        (
            dict(x=pd.DataFrame({"a": [1, 2], "b": ["u", "v"]})),
            TypeError,
            "'b' of `x` holds String",
        ),
        (dict(penalty=penalties.KL()), ValueError, "cross_validate"),
        (dict(loss="tyler"), TypeError, "gcvx.losses"),
        (dict(penalty=penalties.KL, alpha=1), TypeError, "gcvx.penalties"),
        (dict(penalty=penalties.KL(np.ones(3)), alpha=1), ValueError, "4 columns"),
        (dict(center="median"), ValueError, "spatial_median"),
        (dict(center=np.zeros(3)), ValueError, "per column"),
        (dict(weights=np.ones(4)), ValueError, "per row"),
        (dict(x=np.ones((3, 25, 4)), alpha=np.ones(2)), ValueError, "broadcast"),
        (dict(max_steps=0), ValueError, "max_steps"),
        (dict(tol=-1), ValueError, "tol"),
        (dict(alpha=1, solver=gcvx.solvers.FewRows()), ValueError, "fewer rows"),
    ],
)
def test_a_wrong_call_is_refused_at_once(arguments, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda: gcvx.fit(**{"x": X, **arguments}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(x=with_entries(np.nan, (3, 2), (7, 0))), r"2 missing.*row 3, column 2.*weights="),
        (dict(x=with_entries(np.inf, (0, 1))), "infinite"),
        (dict(x=np.ma.masked_greater(X, 1)), "missing"),
        (dict(alpha=-1.0), "not negative, but is -1"),
        (dict(weights=-np.ones(25)), "non-negative"),
        (dict(penalty=penalties.KL(np.ones((4, 4))), alpha=1), "target.*positive definite"),
        (dict(penalty=penalties.KL(np.eye(4) + np.eye(4, k=1) / 2), alpha=1), "target.*symmetric"),
        (dict(x=X[:4], center=0.0), "n <= q"),
        (dict(x=X[:4]), "n <= q"),
        (dict(x=np.tile(X[0], (25, 1))), "All 25 rows are equal"),
        (dict(x=np.tile(X[0], (25, 1)), alpha=1.0), "All 25 rows are equal"),
        (
            dict(x=np.concatenate([np.tile(X[0, :2], (7, 1)), X[1:4, :2]])),
            "70% of the rows are equal",
        ),
        (dict(x=with_entries(0.0, np.s_[2:, 1])), "column 1 holds one value"),
        (dict(x=with_entries(0.0, np.s_[2:, 1]), center=0.0), "column 1 holds one value"),
        (dict(x=X - X.mean(axis=1, keepdims=True)), "dependent, of rank 3"),
        (
            dict(x=np.resize(np.concatenate([np.eye(4), -np.eye(4)]), (24, 4)), center=0.0),
            "No.* minimiser",
        ),
        (dict(loss=losses.Huber.from_constants(3.0, 3.0)), "raise k"),
        (dict(x=WIDE, penalty=penalties.KL(), alpha=0.4, center=0.0), "alpha > 0.5 "),
        (dict(x=WIDE, loss=losses.StudentT(1), alpha=1.0, center="joint"), "unbounded"),
        (
            dict(
                x=WIDE * np.c_[[0, 1, 1, 1, 1, 1]], loss=losses.StudentT(1), alpha=1.0, center=0.0
            ),
            "16.7% of the rows equal",
        ),
        (
            dict(x=WIDE, weights=[4, 1, 1, 1, 1, 1], loss=losses.StudentT(1), alpha=1.0),
            "sits on a row",
        ),
        (dict(x=sample(0, 6, 300), alpha=100.0), "ill-conditioned for float64"),
    ],
)
def test_a_failure_names_its_cause(arguments, message):
    with pytest.raises(FitError, match=message):
        gcvx.fit(**{"x": X, **arguments})
    fit = gcvx.fit(**{"x": X, **arguments}, throw=False)
    assert not fit.converged
    assert np.isnan(fit.covariance).all()
    assert np.isnan(fit.location).all()


@pytest.mark.parametrize("seed", range(20))
def test_rows_crowded_into_any_subspace_are_detected(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    # A hyperplane may hold fewer than 3 / 4 of the rows, and not exactly that many.
    for inside, exists in [(17, True), (18, False), (19, False), (22, False)]:
        x = X[:24].copy()
        x[:inside, 0] = 0
        for rows in (x, x @ turn):
            status = gcvx.fit(rows, center=0.0, throw=False).status
            assert status == (Status.CONVERGED if exists else Status.NO_SOLUTION)


@pytest.mark.parametrize(
    ("penalty", "bound"),
    [(penalties.LogCondition(), 3), (penalties.LogSphericity(), 4.5), (penalties.KL(), 0.5)],
)
def test_min_alpha_is_sharp(penalty, bound):
    np.testing.assert_allclose(gcvx.min_alpha(WIDE, losses.Tyler(), penalty, 0.0), bound)
    fits = gcvx.path(
        WIDE, penalty=penalty, alphas=bound * np.array([0.99, 1, 1.01]), center=0.0, throw=False
    )
    assert list(fits.status) == [Status.NO_SOLUTION, Status.NO_SOLUTION, Status.CONVERGED]


def test_min_alpha_follows_the_rank():
    assert gcvx.min_alpha(WIDE, losses.Tyler(), penalties.LogCondition()) == 4
    assert gcvx.min_alpha(WIDE[[0, 1, 2, 2]], losses.Tyler(), penalties.LogCondition(), 0.0) == 6
    assert gcvx.min_alpha(WIDE) == gcvx.min_alpha(X, penalty=penalties.KL()) == 0


def test_failures_leave_the_rest_of_a_batch_alone():
    x = np.stack([sample(seed, 25, 4) for seed in range(8)])
    x[2, 0, 0], x[5, 1:, 3] = np.nan, 0
    with pytest.raises(FitError, match="2 of 8 problems failed; the first is item 2"):
        gcvx.fit(x)
    fits = gcvx.fit(x, throw=False)
    assert (fits.status[2], fits.status[5]) == (Status.INVALID_INPUT, Status.NO_SOLUTION)
    for i in (0, 1, 3, 4, 6, 7):
        assert distance(fits.covariance[i], gcvx.fit(x[i]).covariance) < 1e-10


def test_under_jit_only_the_status_tells():
    assert jax.jit(gcvx.fit)(with_entries(np.nan, (0, 0))).status == Status.INVALID_INPUT


def test_integers_lists_and_frames_just_work():
    x = np.round(100 * X).astype(int)
    expected = gcvx.fit(x.astype(float)).covariance
    for same in (x, x.tolist(), pd.DataFrame(x), pd.DataFrame(x).astype("Int64")):
        np.testing.assert_array_equal(gcvx.fit(same).covariance, expected)
    assert jax.eval_shape(gcvx.fit, jnp.asarray(X, jnp.bfloat16)).alpha.dtype == jnp.float32


def test_a_frame_s_failure_names_the_column():
    with pytest.raises(FitError, match=r"column 1 \(b\)"):
        gcvx.fit(pd.DataFrame(with_entries(0.0, np.s_[2:, 1]), columns=list("abcd")))


def test_what_cannot_fit_is_refused_before_any_work():
    tall, wide = (jax.ShapeDtypeStruct(s, float) for s in [(10**6, 5), (10, 10**6)])
    with pytest.raises(ValueError, match="50,000 rows.*approximate=True"):
        jax.eval_shape(gcvx.cross_validate, tall)
    with pytest.raises(ValueError, match="limit on this device.*mahalanobis"):
        jax.eval_shape(lambda x: gcvx.fit(x, alpha=1.0).covariance, wide)
    with pytest.raises(ValueError, match="limit on this device.*default solver"):
        jax.eval_shape(lambda x: gcvx.fit(x, alpha=1.0, solver=gcvx.solvers.Newton()), wide)


@pytest.mark.parametrize(
    ("n", "q"),
    [
        (4, 5),
        (6, 1),
        *(
            pytest.param(n, q, marks=pytest.mark.slow)
            for n, q in [(3, 5), (5, 5), (6, 5), (3, 1), (4, 1), (4, 2), (3, 2)]
        ),
    ],
)
@pytest.mark.slow
def test_the_smallest_samples_give_valid_fits(n, q):
    for seed in range(5):
        x = sample(seed, n, q)
        fits = [gcvx.fit(x, alpha=1.0)] + ([gcvx.cross_validate(x).fit] if n >= 4 else [])
        for fit in fits:
            assert 1e-9 < np.linalg.eigvalsh(fit.covariance)[0] < 1e6
