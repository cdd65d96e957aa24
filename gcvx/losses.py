"""Losses rho(s) of the squared distance s = x^H S^-1 x. The formulas are those for real data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammainc, gammaln
from jaxtyping import ArrayLike

from ._base import inputs
from ._base.closures import capture
from ._base.iterative import increasing_root
from ._base.trees import hold, replaced
from ._terms.loss import Loss

__all__ = ["Custom", "Gaussian", "GeneralizedGaussian", "Huber", "Loss", "StudentT", "Tyler"]


def _positive(value: Any) -> Array:
    return (value > 0) & jnp.isfinite(value)


class Tyler(Loss):
    """q log s. It sees only the rows' directions, so it suits tails of any weight."""

    @property
    def scale_invariant(self) -> bool:
        return True

    @property
    def concave(self) -> bool:
        return True

    def _constants(self, q: Array, is_complex: bool) -> tuple[Array, ...]:
        return (q,)

    def _rho(self, t: Array, q: Array) -> Array:
        return q * t

    def _weight(self, s: Array, q: Array) -> Array:
        return q / s

    def _psi_limits(self, q: Array) -> tuple[Any, Any]:
        return q, q


class StudentT(Loss):
    """(df + q) log(1 + s / df): the likelihood of the multivariate t distribution."""

    df: Any

    def __init__(self, df: ArrayLike) -> None:
        self.df = hold(df)
        inputs.require("df", self.df, lambda df: df > 0, "positive and finite")

    @property
    def concave(self) -> bool:
        return True

    def _constants(self, q: Array, is_complex: bool) -> tuple[Array, ...]:
        return self.df / 2 if is_complex else self.df, q

    def _rho(self, t: Array, nu: Array, q: Array) -> Array:
        return (nu + q) * jax.nn.softplus(t - jnp.log(nu))

    def _psi(self, t: Array, nu: Array, q: Array) -> Array:
        return (nu + q) * jax.nn.sigmoid(t - jnp.log(nu))

    def _weight(self, s: Array, nu: Array, q: Array) -> Array:
        return (nu + q) / (nu + s)

    def _psi_limits(self, nu: Array, q: Array) -> tuple[Any, Any]:
        return 0.0, nu + q

    def _log_volume(self, half: Array, power: float, nu: Array, q: Array) -> Array:
        return half * jnp.log(nu) + betaln(half, power * nu)

    def _embedding(self, nu: Array, q: Array) -> Array:
        return nu

    def _valid(self) -> Array:
        return _positive(self.df)


class Huber(Loss):
    """psi(s) = k min(s / c, 1), with rho(0) = 0.

    Parameters
    ----------
    quantile : float
        The share of Gaussian rows that keep full weight. It sets c, and k makes the estimate
        consistent for Gaussian data.
    """

    quantile: Any
    c: Any
    k: Any

    def __init__(self, quantile: ArrayLike = 0.9) -> None:
        self.quantile, self.c, self.k = hold(quantile), None, None
        inputs.require("quantile", self.quantile, lambda p: 0 < p < 1, "between 0 and 1")

    @classmethod
    def from_constants(cls, c: ArrayLike, k: ArrayLike) -> "Huber":
        """Give c and k directly. Unless the penalty fixes the scale, k must exceed q."""
        loss = replaced(cls(), quantile=None, c=hold(c), k=hold(k))
        inputs.require("c", loss.c, lambda c: c > 0, "positive")
        inputs.require("k", loss.k, lambda k: k > 0, "positive")
        return loss

    @property
    def concave(self) -> bool:
        return True

    def _constants(self, q: Array, is_complex: bool) -> tuple[Array, ...]:
        if self.quantile is None:
            return self.c, self.k
        # Gaussian distances are gamma variables of this shape, times q / shape.
        shape = jax.lax.stop_gradient(q if is_complex else q / 2)

        def excess(t: Array, args: tuple[Array, Array]) -> Array:
            return gammainc(args[0], jnp.exp(t)) - args[1]

        start = jnp.log(shape)
        cut = jnp.exp(increasing_root(excess, (shape, self.quantile), start, start - 60, start + 6))
        c = cut * q / shape
        return c, c / (gammainc(shape + 1, cut) + c * (1 - self.quantile) / q)

    def _rho(self, t: Array, c: Array, k: Array) -> Array:
        over = t - jnp.log(c)
        return k * jnp.where(over > 0, 1 + over, jnp.exp(jnp.where(over > 0, 0, over)))

    def _weight(self, s: Array, c: Array, k: Array) -> Array:
        return k / jnp.maximum(s, c)

    def _psi_limits(self, c: Array, k: Array) -> tuple[Any, Any]:
        return 0.0, k

    def _log_volume(self, half: Array, power: float, c: Array, k: Array) -> Array:
        rate = power * k
        body = gammaln(half) + jnp.log(gammainc(half, rate)) - half * jnp.log(rate)
        return half * jnp.log(c) + jnp.logaddexp(body, -rate - jnp.log(rate - half))

    def _valid(self) -> Array:
        if self.quantile is None:
            return _positive(self.c) & _positive(self.k)
        return (self.quantile > 0) & (self.quantile < 1)


class _Power(Loss):
    def _rho(self, t: Array, beta: Array) -> Array:
        return jnp.exp(beta * t)

    def _psi_limits(self, beta: Array) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    def _log_volume(self, half: Array, power: float, beta: Array) -> Array:
        return gammaln(half / beta) - jnp.log(beta) - half / beta * jnp.log(power)


class Gaussian(_Power):
    """s. Unpenalised it gives the sample covariance, and is not robust."""

    @property
    def concave(self) -> bool:
        return True

    @property
    def _is_gaussian(self) -> bool:
        return True

    def _constants(self, q: Array, is_complex: bool) -> tuple[Array, ...]:
        return (jnp.ones_like(q),)

    def _weight(self, s: Array, beta: Array) -> Array:
        return jnp.ones_like(s)


class GeneralizedGaussian(_Power):
    """s^beta: tails heavier than Gaussian for beta < 1, and lighter for beta > 1."""

    beta: Any

    def __init__(self, beta: ArrayLike) -> None:
        self.beta = hold(beta)
        inputs.require("beta", self.beta, lambda beta: beta > 0, "positive")

    def _constants(self, q: Array, is_complex: bool) -> tuple[Array, ...]:
        return (self.beta,)

    def _valid(self) -> Array:
        return _positive(self.beta)


class Custom(Loss):
    """Any JAX function `rho(s, q)` of two scalars; its derivatives come from autodiff.

    Parameters
    ----------
    rho : callable
        s rho'(s) must be positive and must not decrease. `q` arrives as a floating array. Arrays
        that `rho` closes over or holds can be differentiated through a fit.
    scale_invariant : bool
        Whether rho(s) is q log s plus a constant.
    """

    function: Callable[[Array, Array], Array]
    invariant: bool = eqx.field(static=True)
    fingerprint: bytes | None = eqx.field(static=True, default=None, repr=False)

    def __init__(self, rho: Callable[[Array, Array], Array], scale_invariant: bool = False) -> None:
        if not callable(rho):
            raise TypeError(f"`rho` must be a function of (s, q), got {rho!r}.")
        self.function, self.invariant = rho, bool(scale_invariant)

    @property
    def scale_invariant(self) -> bool:
        return self.invariant

    def rho(self, s: ArrayLike, q: int, *, is_complex: bool = False) -> Array:
        """rho(s) for data of dimension q."""
        s = inputs.as_floats(s, "s")
        return jnp.vectorize(lambda one: self.function(one, jnp.asarray(q, one.dtype)))(s)

    def _checked(self, dtype: Any) -> Loss:
        scalar = jax.ShapeDtypeStruct((), jnp.finfo(dtype).dtype)
        function, fingerprint = capture(self.function, scalar, scalar)
        return replaced(self, function=function, fingerprint=fingerprint)
