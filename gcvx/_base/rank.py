"""The numerical rank of rows, whatever their sizes and the units of their columns."""

from . import arrays, linalg
from .linalg import Array

# Columns are exactly dependent below this relative singular value. It covers data that passed
# through float32.
RANK_TOLERANCE = 3e-6


def balanced(x: Array) -> tuple[Array, Array]:
    """Rows and columns scaled to like sizes, which keeps the rank; and the columns' divisors."""
    x = linalg.ratio(x, abs(x).max(-1, keepdims=True))
    scales = linalg.norm(x, -2)[..., None, :]
    x = linalg.ratio(x, scales)
    return linalg.ratio(x, linalg.norm(x, -1)[..., None]), scales


def numerical_rank(x: Array, tolerance: float | None = None) -> Array:
    """By default the tolerance is the rounding of `x`, down to which a solver resolves it."""
    x = balanced(x)[0]
    values = arrays.singular_values(x if x.shape[-2] >= x.shape[-1] else linalg.adjoint(x))
    tolerance = tolerance or 4 * max(x.shape[-2:]) ** 0.5 * linalg.eps(x)
    return (values > tolerance * values[..., :1]).sum(-1)
