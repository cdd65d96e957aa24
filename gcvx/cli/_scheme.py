"""Choose a kind of cross-validation that a table of this size can afford."""

from typing import NamedTuple

BLOCKS = 5
# Bounds on the work per alpha, in the units of the two estimates below.
_EXACT_WORK = 1e9
_APPROXIMATE_WORK = 2e10


class Scheme(NamedTuple):
    """The arguments `folds` and `approximate` of `cross_validate`."""

    folds: str | int
    approximate: bool = False

    def __str__(self) -> str:
        if self.folds != "loo":
            return f"{self.folds} contiguous blocks of rows"
        return "approximate " * self.approximate + "leave-one-out"


def affordable(n: int, q: int, center: object, is_complex: bool) -> Scheme:
    """Exact leave-one-out if it is quick, its approximation if that is close, or else blocks."""
    rows = n * (n - 1) // 2 if center == "pairs" else n
    # Below ten columns a row's cost hardly falls, and a joint centre rules out shared work.
    exact = n * rows * max(min(n, q), 10) ** 2 * (10 if center == "joint" else 1)
    if exact <= _EXACT_WORK:
        return Scheme("loo")
    unknowns = q * q if is_complex else q * (q + 1) // 2
    cheap = q <= 30 or (n + unknowns) * unknowns**2 <= _APPROXIMATE_WORK
    if n >= 10 * q and cheap and center not in ("joint", "pairs"):
        return Scheme("loo", approximate=True)
    return Scheme(BLOCKS)
