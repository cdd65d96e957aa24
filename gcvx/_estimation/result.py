"""The result of a fit."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from .._base import inputs
from .._base.compilation import entry_point
from .._base.status import Status, converged, or_nan
from .._base.trees import is_concrete
from ..solvers._loop import History
from .scatter import Scatter


@entry_point
def _member(fit: "Fit", name: str, calibrated: bool, rows: Array | None = None) -> Array:
    scatter = fit._scatter.scaled(fit._log_calibration) if calibrated else fit._scatter
    if rows is None:
        return or_nan(fit.status, getattr(scatter, name)())
    value = getattr(scatter, name)(jnp.atleast_2d(rows) - fit._location[..., None, :])
    leading = value.shape[: value.ndim - (2 if name == "whiten" else 1)]
    value = or_nan(jnp.broadcast_to(fit.status, leading), value)
    return jnp.squeeze(value, len(leading)) if rows.ndim == 1 else value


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
        q = self._location.shape[-1]
        return or_nan(self.status, self._scatter.logdet + q * self._log_calibration)

    @property
    def location(self) -> Inexact[Array, "... q"]:
        return or_nan(self.status, self._location)

    @property
    def robust_weights(self) -> Float[Array, "... n"]:
        """rho'(s_i): how much each row counted; 0 for a row that was left out."""
        return or_nan(self.status, self._robust_weights)

    def mahalanobis(self, y: Inexact[ArrayLike, "... m q"]) -> Float[Array, "... m"]:
        """Squared distances of the rows `y` from `location`, under `covariance`."""
        return _member(self, "distances", True, self._rows(y))

    def whiten(self, y: Inexact[ArrayLike, "... m q"]) -> Inexact[Array, "... m q"]:
        """The rows `y`, centred and whitened by the symmetric root of `covariance`."""
        return _member(self, "whiten", True, self._rows(y))

    def _rows(self, y: ArrayLike) -> Array:
        rows, q = inputs.as_floats(y, "y"), self._location.shape[-1]
        if rows.shape[-1:] != (q,):
            raise ValueError(
                f"`y` must have {q} columns, as the fit does, but has shape {rows.shape}."
            )
        return rows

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
