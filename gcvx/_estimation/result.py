"""The result of a fit."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from .. import _migrations
from .._base import inputs
from .._base.labels import Labels, column_keys, column_order
from .._base.status import Status, converged, or_nan
from .._base.trees import indexed, is_concrete, replaced
from .._run.host import directly, on_host
from .._run.meshes import leading_spec
from .._run.padding import bucket, may_pad, resized
from .._run.stages import compiled
from ..solvers._loop import History
from . import members
from .gaps import Patterns
from .record import Record
from .scatter import Scatter

_NEEDS_JAX = members.components, members.whitened


def _spec(_: Any, fit: Any, *args: Any) -> tuple[Any, ...]:
    """Results are sharded as the fit is, unless further rows bring axes of their own."""
    status = getattr(fit, "status", fit)
    if any(np.ndim(a) > status.ndim + 2 for a in jax.tree.leaves(args)):
        return ()
    return leading_spec(status, status.ndim)


@functools.partial(compiled, spec=_spec)
def _compiled(function: Callable[..., Any], fit: "Fit", *args: Any) -> Any:
    return function(fit, *args)


def _reduced(fit: "Fit", record: Record | None, length: Callable[[int], int]) -> "Fit":
    """What a member is computed from, with its rows padded to `length`."""
    scatter, record = fit._scatter.for_rows(length), record and record.for_rows(length)
    if record is None and fit._record is not None and fit._record.scales_columns:
        record = fit._findings("covariance").of_columns()
    unread = dict.fromkeys(("_robust_weights", "history", "_columns"))
    return replaced(fit, _scatter=scatter, _record=record, **unread)


def _runner(function: Callable[..., Any], *arrays: Any) -> tuple[Any, Callable[[int], int]]:
    """What applies `function`, and the length to pad an axis of rows to.

    Padding lets calls that differ in their number of rows share a compiled program.
    """
    if function in _NEEDS_JAX or not on_host(arrays):
        return functools.partial(_compiled, function), bucket if may_pad(arrays) else int
    return functools.partial(directly, function), int


def _member(function: Callable[..., Any], fit: "Fit", *args: Any, record: Any = None) -> Any:
    apply, length = _runner(function, fit)
    return apply(_reduced(fit, record, length), *args)


def _by_row(function: Callable[..., Any], *args: Any) -> Array:
    """`function(*args)`, whose last argument and result have one entry for each row."""
    (apply, length), n = _runner(function, args), args[-1].shape[-1]
    return resized(apply(*args[:-1], resized(args[-1], length(n))), n)


def _of_rows(
    function: Callable[..., Any], axis: int, fit: "Fit", record: Any, rows: Any, gaps: bool = False
) -> Array:
    """`function(fit, rows, patterns)`, whose result has the rows along `axis`."""
    apply, length = _runner(function, fit, rows)
    table = np.asarray(rows) if on_host(rows) else rows
    table = table if rows.ndim > 1 else table[None]
    table = resized(table, length(count := table.shape[-2]), -2)
    gaps = gaps and not (is_concrete(table) and not np.isnan(table).any())
    value = apply(_reduced(fit, record, length), table, Patterns.of(table) if gaps else None)
    value = resized(value, count, axis)
    return value if rows.ndim > 1 else directly(lambda a: a.squeeze(axis), value)


def describe_statuses(status: Any) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if np.ndim(status) == 0:
        return Status(codes[0]).name
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


class Fit(eqx.Module):
    """A fitted scatter matrix, or a batch of them. The q x q members are formed when asked for.

    A failed problem has NaN in every member, except that `MAX_STEPS` keeps its last iterate.

    A fit of a DataFrame matches the columns of later DataFrames by label. Results are arrays, whose
    columns are always in the fitted order.

    Attributes
    ----------
    alpha, status, steps, gradient_norm
        One entry per problem. `status` holds `gcvx.Status` codes. `estimate` minimises nothing,
        so its `alpha` and `gradient_norm` are NaN.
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
    _record: Record | None = None
    _columns: Labels = eqx.field(static=True, default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_migrations.fit_state(state))

    def __getitem__(self, index: Any) -> "Fit":
        """Items of a batch. Any NumPy index applies to the axes of `status`."""
        return indexed(self, self.status.shape, index)

    @property
    def converged(self) -> Bool[Array, "..."]:
        return converged(self.status)

    @property
    def scatter(self) -> Inexact[Array, "... q q"]:
        """The minimiser; of determinant 1 when the objective is scale-invariant."""
        return _member(members.whole, self, "matrix", False)

    @property
    def covariance(self) -> Inexact[Array, "... q q"]:
        """`scatter`, rescaled to estimate the covariance of Gaussian data."""
        return _member(members.whole, self, "matrix", True)

    @property
    def precision(self) -> Inexact[Array, "... q q"]:
        """The inverse of `covariance`."""
        return _member(members.whole, self, "inverse", True)

    @property
    def logdet(self) -> Float[Array, "..."]:
        """The log determinant of `covariance`."""
        return _member(members.whole, self, "logdet", True)

    @property
    def factors(self) -> tuple[Inexact[Array, "... a a"], Inexact[Array, "... b b"]]:
        """The two matrices whose Kronecker product is `covariance`. The first has determinant 1."""
        if not hasattr(self._scatter, "first_matrix"):
            raise AttributeError("Only a fit with `structure=Kronecker(a, b)` has `factors`.")
        first, second = (
            _member(members.whole, self, name, True) for name in ("first_matrix", "second_matrix")
        )
        return first, second

    @property
    def location(self) -> Inexact[Array, "... q"]:
        return _member(members.location, self)

    @property
    def robust_weights(self) -> Float[Array, "... n"]:
        """rho'(s_i): how much each row counted; 0 for a row that was left out."""
        return _by_row(or_nan, self.status, self._robust_weights)

    @property
    def correlation(self) -> Inexact[Array, "... q q"]:
        """Of `covariance`."""
        return _member(members.correlation, self)

    @property
    def kept(self) -> Bool[Array, "... n"]:
        """The rows that were fitted: those of positive weight that trimming kept."""
        return _by_row(members.kept, self.status, self._findings("kept").weights)

    @property
    def bad_cells(self) -> Bool[Array, "... n q"]:
        """The cells that `estimate(x, cells=True)` found wrong, and fitted as gaps."""
        if self._record is not None and self._record.cells is not None:
            return self._record.cells.marked
        return jax.device_put(
            np.zeros(self._robust_weights.shape + self._location.shape[-1:], bool)
        )

    @property
    def row_pvalues(self) -> Float[Array, "... n"]:
        """`pvalues` of the sample's own rows, each as if held out. NaN for a row of weight 0."""
        found = _member(members.row_pvalues, self, record=self._findings("row_pvalues", True))
        return resized(found, self._robust_weights.shape[-1])

    def pvalues(self, y: Inexact[ArrayLike, "... m q"]) -> Float[Array, "... m"]:
        """The chance that a new row of the bulk lies farther away than each of the rows `y`.

        It is read from a law that fits the tail of the kept rows' held-out distances, and is never
        below the share of those that lie farther out.
        """
        record = self._findings("pvalues", True)
        return _of_rows(members.pvalues, -1, self, record, self._rows(y), self._takes_gaps)

    def mahalanobis(self, y: Inexact[ArrayLike, "... m q"]) -> Float[Array, "... m"]:
        """Squared distances of the rows `y` from `location`, under `covariance`.

        After `missing="use"`, a row with NaN has the distance of its observed cells.
        """
        return _of_rows(members.distances, -1, self, None, self._rows(y), self._takes_gaps)

    def whiten(self, y: Inexact[ArrayLike, "... m q"]) -> Inexact[Array, "... m q"]:
        """The rows `y`, centred and whitened by the symmetric root of `covariance`."""
        return _of_rows(members.whitened, -2, self, None, self._rows(y))

    def impute(self, y: Inexact[ArrayLike, "... m q"]) -> Inexact[Array, "... m q"]:
        """The rows `y`, with each NaN replaced by its mean given the rest of its row."""
        return _of_rows(members.imputed, -2, self, None, self._rows(y), True)

    def residuals(self, y: Inexact[ArrayLike, "... m q"]) -> Inexact[Array, "... m q"]:
        """Each cell's error from its mean given the rest of its row, in standard deviations.

        A row's unusual cells are left out of the others' conditions, so one bad cell does not
        accuse its neighbours. The deviation grows with the rest of the row, as under a t law with
        4 degrees of freedom. NaN is a gap, and stays NaN.
        """
        return _of_rows(members.residuals, -2, self, None, self._rows(y), True)

    def components(self, k: int) -> tuple[Float[Array, "... k"], Inexact[Array, "... k q"]]:
        """The k largest eigenvalues of `covariance`, descending, and their directions as rows.

        Where the fit holds no q x q array and q is above 2,048 this forms none, unless it is
        differentiated. Errors are then relative to the largest eigenvalue.
        """
        q = self._location.shape[-1]
        if isinstance(k, bool) or not (isinstance(k, int | np.integer) and 1 <= k <= q):
            raise ValueError(f"`k` must be a whole number from 1 to q = {q}, but is {k!r}.")
        return _member(members.components, self, int(k))

    def rescaled(self, scale: str) -> "Fit":
        """The same fit with `covariance` on another scale. P-values do not change.

        "variance" matches the kept rows' variances, tails included: the scale for a risk forecast.
        Each is within its sampling error of the column's own, so a bad tick moves no other column.
        Correlations stay. "bulk" is the original scale.
        """
        if scale not in ("bulk", "variance"):
            raise ValueError(f'`scale` must be "bulk" or "variance", not {scale!r}.')
        record = self._findings("rescaled")
        calibration, logs = record.log_bulk, None
        if scale == "variance":
            calibration, logs = _member(members.variance_scale, self, record=record)
        return replaced(
            self, _log_calibration=calibration, _record=replaced(record, log_risks=logs)
        )

    @property
    def _takes_gaps(self) -> bool:
        return self._record is not None and self._record.dimensions is not None

    def _findings(self, member: str, by_row: bool = False) -> Record:
        if (record := self._record) is None:
            raise ValueError(
                f"`{member}` needs a record of the sample, which the release that stored this fit "
                "did not write. Fit again."
            )
        if by_row and record.logs is None:
            raise ValueError(f'`{member}` needs a centre, and "pairs" has none. Choose another.')
        is_known = by_row and on_host(record.logs, self.status)
        if is_known and np.all(np.isnan(record.logs).any(-1) & converged(np.asarray(self.status))):
            raise ValueError(
                f"`{member}` of this fit would be too small: its rows are autocorrelated, and lie "
                "closer to it than later ones. Use `gcvx.estimate`, which holds out the neighbours."
            )
        return record

    def _labelled(self, x: Any) -> "Fit":
        """Knowing the labels of the table `x` that was fitted, if it has any."""
        return replaced(self, _columns=column_keys(x))

    def _rows(self, y: ArrayLike) -> Any:
        order = column_order(column_keys(y), self._columns)
        rows, q = inputs.floating(y, "y"), self._location.shape[-1]
        rows = rows if order is None else rows[..., order]
        if rows.shape[-1:] != (q,):
            raise ValueError(
                f"`y` must have {q} columns, as the fit does, but has shape {rows.shape}."
            )
        return rows

    def _cut(self, n: int) -> "Fit":
        """Without the rows of padding."""
        assert self._record is not None
        return replaced(
            self,
            _scatter=self._scatter.for_rows(lambda _: n),
            _robust_weights=resized(self._robust_weights, n),
            _record=self._record.for_rows(lambda _: n),
        )

    def __repr__(self) -> str:
        if not (eqx.is_array(self.status) and is_concrete(self)):
            return super().__repr__()
        n, q = self._robust_weights.shape[-1], self._location.shape[-1]
        head = f"Fit of {n} rows x {q} columns, {self._location.dtype}"
        if self.status.ndim:
            return f"{head}, batch {self.status.shape}: {describe_statuses(self.status)}"
        if np.isnan(self.alpha):
            return f"{head}: {describe_statuses(self.status)}"
        return (
            f"{head}, alpha {float(self.alpha):.4g}: {describe_statuses(self.status)} "
            f"after {int(self.steps)} steps, |G| = {float(self.gradient_norm):.1e}"
        )
