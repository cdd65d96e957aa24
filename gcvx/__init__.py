"""Robust, regularised covariance estimation by geodesically convex optimisation."""

from . import geometry, losses, penalties, solvers
from ._base.status import FitError, FitWarning, Status
from ._estimation.fitting import fit, path
from ._estimation.quantities import min_alpha, objective
from ._estimation.result import Fit
from ._minimize import Minimum, minimize
from ._terms.term import Term
from ._validation.api import cross_validate
from ._validation.result import CrossValidation

__all__ = [
    "CrossValidation",
    "Fit",
    "FitError",
    "FitWarning",
    "Minimum",
    "Status",
    "Term",
    "cross_validate",
    "fit",
    "geometry",
    "losses",
    "min_alpha",
    "minimize",
    "objective",
    "path",
    "penalties",
    "solvers",
]
