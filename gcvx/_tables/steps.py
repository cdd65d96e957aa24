"""The steps of `estimate`, and of its searches, for one table."""

from typing import Any, NamedTuple

import numpy as np

from .._base.autodiff import shield
from .._base.linalg import Array, namespace
from .._base.status import has_value
from .._estimation.result import Fit
from .._run.host import searched
from .assembly import assembled
from .axes import Subtable
from .cells import Findings, bad_cells
from .columns import Table, standardised
from .completion import completed, is_too_wide
from .scales import Scaling, best_power, column_variances
from .spectrum import shrunk
from .trimming import kept_rows
from .weights import pilot_weights


class Reading(NamedTuple):
    """How to read the rows, which NumPy receives in float64."""

    dtype: Any
    takes_gaps: bool


def _table(reading: Reading, x: Array, weights: Array | None, center: Array | None) -> Table:
    weights = namespace(x).ones(len(x), x.real.dtype) if weights is None else weights
    return standardised(x, weights, center, reading.takes_gaps, reading.dtype)


def _estimate(args: tuple[Any, ...]) -> Fit:
    table, takes_gaps = _table(*args), args[0].takes_gaps
    filled = completed(table, table.robust) if takes_gaps else table
    pilot = pilot_weights(filled)
    # The gaps are filled twice: roughly, to find the rows' weights, and then under those.
    if filled is not table and not is_too_wide(table):
        pilot = pilot_weights(filled := completed(table, pilot.robust, tuned=True))
    variances = column_variances(filled, weights := table.shares * pilot.robust)
    scaling = Scaling.of(filled, variances, power := best_power(filled, weights, variances))
    axes = Subtable.of(filled, table.varies * scaling.factors).axes(weights)
    return assembled(filled, pilot, scaling, axes, shrunk(filled, scaling, axes, power), takes_gaps)


def estimate_one(reading: Reading, x: Array, weights: Array | None, center: Array | None) -> Fit:
    args = reading, x, weights, center
    return _estimate(args) if namespace(x) is np else shield(_estimate, args, lambda f: f.converged)


def kept_weights(reading: Reading, x: Array, weights: Any, center: Any, trim: Array) -> Array:
    """`weights`, with 0 for each trimmed row. What is invalid is left for the fit to report."""
    xp = namespace(x)

    def search(x: Array, weights: Any, center: Any, trim: Array) -> Array:
        table = _table(reading, x, weights, center)
        if not (has_value(table.status) and 0 < trim < 0.5):
            return np.ones(len(x), bool)
        return kept_rows(completed(table, table.robust, tol=3e-3), float(trim))

    kept = searched(search, (x, weights, center, trim), xp.zeros(len(x), bool))
    own = xp.ones(len(x), x.real.dtype) if weights is None else weights
    return xp.where(kept, own, 0) * xp.where((trim >= 0) & (trim < 0.5), 1, xp.nan)


def found_cells(reading: Reading, x: Array, weights: Any, center: Any) -> Findings:
    xp = namespace(x)

    def search(x: Array, weights: Any, center: Any) -> Findings:
        table = _table(reading, x, weights, center)
        if not (has_value(table.status) and table.size > 4):
            return Findings(none := np.zeros(x.shape, bool), none, np.ones(len(x)))
        return bad_cells(table.without_masses())

    like = Findings(none := xp.zeros(x.shape, bool), none, xp.ones(len(x), x.real.dtype))
    return searched(search, (x, weights, center), like)
