"""Convexity-preserving transformations of a penalty."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from .._base import inputs
from .._base.trees import hold
from .expansion import Expansion, chain, without_scale
from .frame import Frame
from .moments import Moments
from .term import Ray, Term, Wrapper


def _least_at_target(penalty: Term) -> bool:
    """Built-in penalties are, and so is any scale-invariant function of the eigenvalues."""
    if parts := penalty._parts():
        return all(map(_least_at_target, parts))
    return penalty.scale_invariant or "logs" not in (penalty._reads() or ())


class _OfExcess(Wrapper):
    """An increasing convex function of a penalty's excess over its minimum."""

    minimum: Any

    def __check_init__(self) -> None:
        if self.minimum is not None:
            inputs.require("minimum", self.minimum, lambda _: True, "finite")
        elif not self.penalty._has_one_target() or not _least_at_target(self.penalty):
            raise ValueError(
                f"{type(self).__name__} needs the penalty's smallest value, which is known only "
                "for built-in penalties with one target. Pass `minimum=`."
            )

    @abc.abstractmethod
    def _outer(self, excess: Any) -> Array: ...

    def _of_inner(self, value: Array, q: int) -> Array:
        known = self.penalty._of_moments(Moments(), q) if self.minimum is None else self.minimum
        return self._outer(value - jnp.asarray(known, value.dtype))

    def _value(self, frame: Frame) -> Array:
        return self._of_inner(self.penalty._value(frame), frame.q)

    def _expand(self, frame: Frame) -> Expansion:
        inner = self.penalty._expand(frame)
        found = chain(lambda values: self._of_inner(values[0], frame.q), [inner], frame)
        return without_scale(found, frame) if self.scale_invariant else found

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return self._of_inner(jnp.asarray(self.penalty._of_moments(moments, q)), q)


class Exp(_OfExcess):
    """exp(c s), where s is a penalty's excess over its minimum.

    Parameters
    ----------
    penalty : Term
    c : float
        Positive.
    minimum : float, optional
        The penalty's smallest value. Needed unless it is built in and has one target.
    """

    c: Any

    def __init__(self, penalty: Term, c: ArrayLike = 1.0, minimum: ArrayLike | None = None) -> None:
        self.penalty, self.c = penalty, hold(c)
        self.minimum = None if minimum is None else hold(minimum)
        inputs.require("c", self.c, lambda c: c > 0, "positive")

    def _outer(self, excess: Any) -> Array:
        return jnp.exp(self.c * excess)

    def _growth(self, ray: Ray, q: int) -> Any:
        inner = self.penalty._growth(ray, q)
        return jnp.where(inner > 0, jnp.inf, 0 * inner)

    def _valid(self) -> Array:
        return super()._valid() & (self.c > 0) & jnp.isfinite(self.c)


class Power(_OfExcess):
    """(1 + s)^gamma / gamma, where s is a penalty's excess over its minimum.

    Parameters
    ----------
    penalty : Term
    gamma : float
        At least 1.
    minimum : float, optional
        The penalty's smallest value. Needed unless it is built in and has one target.
    """

    gamma: Any

    def __init__(
        self, penalty: Term, gamma: ArrayLike = 2.0, minimum: ArrayLike | None = None
    ) -> None:
        self.penalty, self.gamma = penalty, hold(gamma)
        self.minimum = None if minimum is None else hold(minimum)
        inputs.require("gamma", self.gamma, lambda g: g >= 1, "at least 1")

    def _outer(self, excess: Any) -> Array:
        return jnp.exp(self.gamma * jnp.log1p(excess)) / self.gamma

    def _growth(self, ray: Ray, q: int) -> Any:
        inner = self.penalty._growth(ray, q)
        return jnp.where((inner > 0) & (self.gamma > 1), jnp.inf, inner)

    def _valid(self) -> Array:
        return super()._valid() & (self.gamma >= 1) & jnp.isfinite(self.gamma)


class Inverse(Wrapper):
    """A penalty applied to the inverse of S, taken after whitening so that the target stays."""

    def _value(self, frame: Frame) -> Array:
        return self.penalty._value(frame.flipped())

    def _expand(self, frame: Frame) -> Expansion:
        inner = self.penalty._expand(frame.flipped())
        return inner._replace(gradient=-inner.gradient)

    def _reads(self) -> frozenset[str] | None:
        swap = {"log_mean": "log_mean_inverse", "log_mean_inverse": "log_mean"}
        reads = self.penalty._reads()
        return None if reads is None else frozenset(swap.get(name, name) for name in reads)

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return self.penalty._of_moments(moments.inverted(), q)

    def _growth(self, ray: Ray, q: int) -> Any:
        return self.penalty._growth(Ray(-ray.high, -ray.low, -ray.mean), q)
