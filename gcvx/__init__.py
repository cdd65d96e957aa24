"""Robust, regularised covariance estimation by geodesically convex optimisation."""

from . import geometry, losses, nn, optim, penalties, solvers, structures
from ._base.status import FitError, FitWarning, Status
from ._checks import ConvexityCheck, DerivativeCheck, check_convexity, check_derivatives
from ._drivers.estimate import estimate
from ._drivers.fit import fit, path
from ._estimation.quantities import min_alpha, objective
from ._estimation.result import Fit
from ._influence import standard_error
from ._minimize import Minimum, minimize
from ._storage import load, save
from ._terms.term import Term
from ._validation.api import cross_validate, explain
from ._validation.result import CrossValidation
from ._validation.select import select
from ._validation.tune import tune

__all__ = [
    "ConvexityCheck",
    "CrossValidation",
    "DerivativeCheck",
    "Fit",
    "FitError",
    "FitWarning",
    "Minimum",
    "Status",
    "Term",
    "check_convexity",
    "check_derivatives",
    "cross_validate",
    "estimate",
    "explain",
    "fit",
    "geometry",
    "load",
    "losses",
    "min_alpha",
    "minimize",
    "nn",
    "objective",
    "optim",
    "path",
    "penalties",
    "save",
    "select",
    "solvers",
    "standard_error",
    "structures",
    "tune",
]
