"""Methods of minimisation. All share one loop and one stopping rule, and give the same answer."""

from ._dense_newton import DenseNewton
from ._few_rows import FewRows
from ._fixed_point import FixedPoint
from ._gradient_descent import GradientDescent
from ._newton import Newton
from ._optax import Optax
from ._partial_newton import PartialNewton
from ._solver import Solver

__all__ = [
    "DenseNewton",
    "FewRows",
    "FixedPoint",
    "GradientDescent",
    "Newton",
    "Optax",
    "PartialNewton",
    "Solver",
]
