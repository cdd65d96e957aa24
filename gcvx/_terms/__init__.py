"""Functions of a positive definite matrix, with their geodesic gradients and Hessians."""

from . import function, spectrum  # noqa: F401  (each gives `Term` a constructor)
