"""The result of a fit."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from .._base import inputs
from .._base.padding import bucket, may_pad, resized
from .._base.stages import compiled
from .._base.status import Status, converged, or_nan
from .._base.trees import is_concrete, replaced
from ..solvers._loop import History
from .scatter import Scatter

_or_nan = compiled(or_nan)


@compiled
def _evaluate(fit: "Fit", name: str, calibrated: bool, rows: Array | None) -> Array:
    scatter = fit._scatter.scaled(fit._log_calibration) if calibrated else fit._scatter
    if rows is None:
        member = getattr(scatter, name)
        return or_nan(fit.status, member() if callable(member) else member)
    value = getattr(scatter, name)(rows - fit._location[..., None, :])
    leading = value.shape[: value.ndim - (2 if name == "whiten" else 1)]
    return or_nan(jnp.broadcast_to(fit.status, leading), value)


def _member(fit: "Fit", name: str, calibrated: bool, rows: Any = None) -> Array:
    """A member of `Scatter`, by a program that does not depend on the exact number of rows."""
    length = bucket if may_pad(fit, rows) else int
    fit = replaced(fit, _scatter=fit._scatter.for_rows(length), _robust_weights=None, history=None)
    if rows is None:
        return _evaluate(fit, name, calibrated, None)
    table, axis = rows if rows.ndim > 1 else rows[None], -2 if name == "whiten" else -1
    count = table.shape[-2]
    value = _evaluate(fit, name, calibrated, resized(table, length(count), -2))
    return resized(value, count, axis) if rows.ndim > 1 else jnp.take(value, 0, axis)


def describe_statuses(status: Any) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if np.ndim(status) == 0:
        return Status(codes[0]).name
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


class Fit(eqx.Module):
    """A fitted scatter matrix, or a batch of them. The q x q members are formed when asked for.

    A failed problem has NaN in every member, except that `MAX_STEPS` keeps its last iterate.

    Attributes
    ----------
    alpha, status, steps, gradient_norm
        One entry per problem. `status` holds `gcvx.Status` codes.
    history
        With `history=True`, the arrays `value`, `gradient_norm` and `step_size` by step.
    """

    _scatter: Scatter
    _log_calibration: Array
    _location: Array
    _robust_weights: Array
    alpha: Float[Array, "..."]
    status: Int[Array, "..."]
    steps: Int[Array, "..."]
    gradient_norm: Float[Array, "..."]
    history: History | None

    @property
    def converged(self) -> Bool[Array, "..."]:
        return converged(self.status)

    @property
    def scatter(self) -> Inexact[Array, "... q q"]:
        """The minimiser; of determinant 1 when the objective is scale-invariant."""
        return _member(self, "matrix", False)

    @property
    def covariance(self) -> Inexact[Array, "... q q"]:
        """`scatter`, rescaled to estimate the covariance of Gaussian data."""
        return _member(self, "matrix", True)

    @property
    def precision(self) -> Inexact[Array, "... q q"]:
        """The inverse of `covariance`."""
        return _member(self, "inverse", True)

    @property
    def logdet(self) -> Float[Array, "..."]:
        """The log determinant of `covariance`."""
        return _member(self, "logdet", True)

    @property
    def location(self) -> Inexact[Array, "... q"]:
        return _or_nan(self.status, self._location)

    @property
    def robust_weights(self) -> Float[Array, "... n"]:
        """rho'(s_i): how much each row counted; 0 for a row that was left out."""
        n = self._robust_weights.shape[-1]
        padded = resized(self._robust_weights, bucket(n) if may_pad(self) else n)
        return resized(_or_nan(self.status, padded), n)

    def mahalanobis(self, y: Inexact[ArrayLike, "... m q"]) -> Float[Array, "... m"]:
        """Squared distances of the rows `y` from `location`, under `covariance`."""
        return _member(self, "distances", True, self._rows(y))

    def whiten(self, y: Inexact[ArrayLike, "... m q"]) -> Inexact[Array, "... m q"]:
        """The rows `y`, centred and whitened by the symmetric root of `covariance`."""
        return _member(self, "whiten", True, self._rows(y))

    def _rows(self, y: ArrayLike) -> Any:
        rows, q = inputs.floating(y, "y"), self._location.shape[-1]
        if rows.shape[-1:] != (q,):
            raise ValueError(
                f"`y` must have {q} columns, as the fit does, but has shape {rows.shape}."
            )
        return rows

    def _cut(self, n: int) -> "Fit":
        """Without the rows of padding."""
        weights = resized(self._robust_weights, n)
        return replaced(self, _scatter=self._scatter.for_rows(lambda _: n), _robust_weights=weights)

    def __repr__(self) -> str:
        if not (eqx.is_array(self.status) and is_concrete(self)):
            return super().__repr__()
        n, q = self._robust_weights.shape[-1], self._location.shape[-1]
        head = f"Fit of {n} rows x {q} columns, {self._location.dtype}"
        if self.status.ndim:
            return f"{head}, batch {self.status.shape}: {describe_statuses(self.status)}"
        return (
            f"{head}, alpha {float(self.alpha):.4g}: {describe_statuses(self.status)} "
            f"after {int(self.steps)} steps, |G| = {float(self.gradient_norm):.1e}"
        )
