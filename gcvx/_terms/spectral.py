"""The base of penalties that depend on S only through its eigenvalues relative to a target."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from .._base import inputs
from .._base.autodiff import precise
from .._base.labels import Labels, aligned, labels_of, order_of
from .._base.trees import replaced
from .expansion import Expansion, chain, without_scale
from .frame import Frame
from .moments import Moments, expand_moment, moments_at
from .targets import as_target, is_positive_definite, target_of
from .term import Term


class Spectral(Term):
    """A penalty given by `_of_moments`; the chain rule supplies G and H in closed form."""

    target: Any = None
    labels: Any = eqx.field(static=True, default=None, repr=False)  # of a pandas target
    _moments: ClassVar[tuple[str, ...]]
    _invariant: ClassVar[bool]

    def __init__(self, target: ArrayLike | str | None = None) -> None:
        self.labels = labels_of(target, "index") or labels_of(target, "columns")
        self.target = as_target(aligned(target, self.labels, "target"))

    @property
    def scale_invariant(self) -> bool:
        return self._invariant

    @precise
    def bind(self, x: ArrayLike, weights: ArrayLike | None = None) -> Term:
        if not isinstance(self.target, str):
            return self._aligned(labels_of(x, "columns"))
        rows = inputs.as_floats(x, "x")
        if rows.ndim != 2:
            raise ValueError(f"`bind` needs rows of shape (n, q), but got {rows.shape}.")
        real = jnp.finfo(rows.dtype).dtype
        counts = (
            jnp.ones(len(rows), real)
            if weights is None
            else jnp.asarray(aligned(weights, labels_of(x, "index"), "weights"), real)
        )
        variances = target_of(self.target, rows, counts)
        usable = jnp.all(jnp.isfinite(rows) | (counts[:, None] == 0), axis=0)
        return replaced(self, target=jnp.where(usable, variances, jnp.nan))

    def _about(self, x: Array, weights: Array, center: Array) -> Term:
        if not (isinstance(self.target, str) and self.target != "diagonal"):
            return self
        return replaced(self, target=target_of(self.target, x, weights, center))

    def _seen(self, frame: Frame) -> Frame:
        if isinstance(self.target, str):
            raise ValueError(
                f'target="{self.target}" depends on the data: call `penalty.bind(x)` first.'
            )
        return frame.seen_from(self.target)

    def _value(self, frame: Frame) -> Array:
        return self._of_moments(moments_at(self._seen(frame), self._reads()), frame.q)

    def _expand(self, frame: Frame) -> Expansion:
        frame = self._seen(frame)

        def outer(values: list[Array]) -> Array:
            return self._of_moments(
                Moments(**dict(zip(self._moments, values, strict=True))), frame.q
            )

        found = chain(outer, [expand_moment(name, frame) for name in self._moments], frame)
        return without_scale(found, frame) if self._invariant else found

    def _reads(self) -> frozenset[str]:
        return frozenset(self._moments)

    def _targets(self) -> list[Any]:
        return [self.target]

    def _retargeted(self, target: Any) -> Term:
        return replaced(self, target=target)

    def _aligned(self, columns: Labels) -> Term:
        if self.labels is None:
            return self
        order = order_of(self.labels, columns, "target")
        target = self.target[order] if self.target.ndim == 1 else self.target[order][:, order]
        return replaced(self, target=target, labels=None)

    def _checked(self, q: int, dtype: Any) -> Term:
        if self.target is None or isinstance(self.target, str):
            return self
        if len(self.target) != q:
            raise ValueError(f"`target` has shape {self.target.shape}, but there are {q} columns.")
        if jnp.iscomplexobj(self.target) and not jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError("`target` is complex but the data are real. Pass its real part.")
        return self

    def _valid(self) -> Array:
        if self.target is None or isinstance(self.target, str):
            return jnp.asarray(True)
        return is_positive_definite(self.target)
