"""scikit-learn estimators: NumPy or DataFrames in, float64 NumPy out, with no JAX set-up."""

try:
    import sklearn  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'gcvx.sklearn needs scikit-learn. From a checkout of gcvx, run: pip install ".[sklearn]"',
        name=error.name,
    ) from error

from ._adaptive import AdaptiveCovariance
from ._discriminant import RobustDiscriminant
from ._estimators import RobustCovariance, RobustCovarianceCV
from ._outliers import OutlierDetector
from ._trials import TrialCovariances

__all__ = [
    "AdaptiveCovariance",
    "OutlierDetector",
    "RobustCovariance",
    "RobustCovarianceCV",
    "RobustDiscriminant",
    "TrialCovariances",
]

# Pickles record a class's module, and only the public one is sure to stay.
for _name in __all__:
    globals()[_name].__module__ = __name__
