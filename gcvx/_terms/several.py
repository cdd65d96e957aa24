"""A function of a tuple or dict of matrices, as a term of the block diagonal one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import inputs, lapack, linalg
from .blocks import BlockFrame, joined, split
from .frame import Frame
from .function import FunctionTerm
from .term import Term


def _is_matrix(node: Any) -> bool:
    """Whether a node is an array, or one that is written out as nested lists of numbers."""
    if isinstance(node, list | tuple):
        return bool(node) and all(np.ndim(leaf) < 2 for leaf in jax.tree.leaves(node))
    return not isinstance(node, dict)


def _accepts(f: Callable[[Any], Array], argument: Any) -> bool:
    try:
        return jax.eval_shape(lambda at: f(at), argument).shape == ()
    except (TypeError, ValueError, AttributeError, IndexError):
        return False


def as_matrices(f: Any, like: Any, name: str) -> Any:
    """`like` as a tuple or dict of arrays, or None if `f` takes one matrix.

    For such an `f`, a tuple of matrices of one shape is a batch.
    """
    if not isinstance(like, tuple | dict) or _is_matrix(like):
        return None
    matrices = jax.tree.map(lambda a: inputs.as_square(a, name), like, is_leaf=_is_matrix)
    if not (leaves := jax.tree.leaves(matrices)):
        raise ValueError(f"`{name}` is empty. Pass a matrix, or a tuple or dict of matrices.")
    stacks = isinstance(like, tuple) and len({a.shape for a in leaves}) == 1
    if isinstance(f, Term) and not stacks:
        raise TypeError(
            f"A `Term` takes one matrix, but `{name}` has several. Pass a function of them, such "
            "as `lambda s: term(s[0]) + term(s[1])`."
        )
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[-2:], a.dtype), matrices)
    if stacks and (
        isinstance(f, Term) or (not _accepts(f, one) and _accepts(f, jax.tree.leaves(one)[0]))
    ):
        return None
    if len({jnp.iscomplexobj(a) for a in leaves}) > 1:
        raise TypeError(
            f"`{name}` mixes real and complex matrices. Make them all one or the other."
        )
    return matrices


class _Layout(eqx.Module):
    """Where each matrix lies on the diagonal, and whether it is kept at determinant 1."""

    tree: Any = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    unimodular: tuple[bool, ...] = eqx.field(static=True)

    def unpacked(self, matrix: Array, is_scatter: bool = True) -> Any:
        blocks = split(matrix, self.sizes)
        for k in np.flatnonzero(self.unimodular) if is_scatter else ():
            logdet = linalg.triangular_logdet(lapack.cholesky(blocks[k]))
            blocks[k] = blocks[k] * jnp.exp(-logdet / self.sizes[k])
        return self.tree.unflatten(blocks)


class _OfBlocks(eqx.Module):
    function: Callable[[Any], Array]
    layout: _Layout

    def __call__(self, matrix: Array) -> Array:
        return self.function(self.layout.unpacked(matrix))


class Several(FunctionTerm):
    """The product of the matrices' cones is the geodesically convex set of block diagonal ones."""

    layout: _Layout = eqx.field(kw_only=True)

    @staticmethod
    def of(f: Callable[[Any], Array], matrices: Any, unimodular: Any) -> tuple["Several", Array]:
        """The term, and the matrices as one."""
        if not callable(f):
            raise TypeError(f"Expected a function of the matrices, got {f!r}.")
        leaves, tree = jax.tree.flatten(matrices)
        try:
            flags = jax.tree.leaves(jax.tree.broadcast(unimodular or False, matrices))
        except ValueError:
            raise ValueError(
                f"`scale_invariant` must be a bool, or bools arranged as `init` is: {tree}."
            ) from None
        try:
            batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in leaves))
        except ValueError:
            shapes = [a.shape for a in leaves]
            raise ValueError(f"The matrices' leading axes do not broadcast: {shapes}.") from None
        layout = _Layout(tree, tuple(a.shape[-1] for a in leaves), tuple(map(bool, flags)))
        whole = joined([jnp.broadcast_to(a, batch + a.shape[-2:]) for a in leaves])
        return Several(_OfBlocks(f, layout), all(flags), layout=layout), whole

    def _adopt(self, frame: Frame) -> Frame:
        sizes, marked = self.layout.sizes, np.flatnonzero(self.layout.unimodular)
        fixed = tuple(tuple(int(j == k) for j in range(len(sizes))) for k in marked)
        blank = BlockFrame.identity(frame.factor, sizes, (1,) * len(sizes), fixed)
        return blank._with(frame.factor, frame.whitener, frame.logdet)

    def _argument(self, matrix: Array, is_scatter: bool = True) -> Any:
        return self.layout.unpacked(matrix, is_scatter)
