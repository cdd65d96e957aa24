"""Isotonic regression."""

from . import arrays
from .linalg import Array, namespace, ratio
from .trees import frozen


def _pooled(starts: Array, sums: Array, counts: Array) -> Array:
    blocks = starts.cumsum() - 1
    return ratio(*(arrays.segment_sum(a, blocks, len(a)) for a in (sums, counts)))[blocks]


def decreasing(sums: Array, counts: Array) -> Array:
    """The decreasing fit to sums / counts. An entry without counts joins the one before it.

    Each pass pools all adjacent violators at once. Derivatives hold the blocks fixed.
    """
    xp, fixed = namespace(sums, counts), (frozen(sums), frozen(counts))

    def pool(state: tuple[Array, Array]) -> tuple[Array, Array]:
        means = _pooled(state[0], *fixed)
        rises = xp.append(False, means[1:] > means[:-1])
        return state[0] & ~rises, (state[0] & rises).any()

    start = (fixed[1] > 0) | (xp.arange(len(sums)) == 0), xp.asarray(True)
    return _pooled(arrays.while_loop(xp, lambda state: state[1], pool, start)[0], sums, counts)
