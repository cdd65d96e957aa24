"""The `Loss` interface, and a loss fixed to a dimension."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from .._base import inputs, linalg
from .._base.trees import cast


def _derivative(function: Any, x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


class Loss(eqx.Module):
    """A function rho of the squared distance s, such that psi(s) = s rho'(s) does not decrease.

    A subclass works in t = log s, where psi is the derivative of rho and nothing overflows. It must
    give `_constants` and `_rho`; the rest have defaults. Make your own with `Custom`.
    """

    def rho(self, s: ArrayLike, q: int, *, is_complex: bool = False) -> Array:
        """rho(s) for data of dimension q."""
        logs = jnp.log(inputs.as_floats(s, "s"))
        return self._profile(q, is_complex, logs.dtype).rho(logs)

    def psi(self, s: ArrayLike, q: int, *, is_complex: bool = False) -> Array:
        """psi(s) = s rho'(s) for data of dimension q."""
        logs = jnp.log(inputs.as_floats(s, "s"))
        return self._profile(q, is_complex, logs.dtype).psi(logs)

    @property
    def scale_invariant(self) -> bool:
        """Whether rho(s) is q log s plus a constant, so that only the shape of S is determined."""
        return False

    def _profile(self, q: Any, is_complex: bool, dtype: Any) -> "Profile":
        loss = cast(self, dtype)
        dimension = jnp.asarray(q, jnp.finfo(dtype).dtype)
        return Profile(loss, loss._constants(dimension, is_complex))

    @abc.abstractmethod
    def _constants(self, q: Array, is_complex: bool) -> tuple[Array, ...]:
        """What the methods below need to know of the parameters, the dimension and the field."""

    @abc.abstractmethod
    def _rho(self, t: Array, *constants: Any) -> Array: ...

    def _psi(self, t: Array, *constants: Any) -> Array:
        return _derivative(lambda u: self._rho(u, *constants), t)

    def _weight(self, s: Array, *constants: Any) -> Array:
        """rho'(s). Leave-one-out calls this n^2 times, so a form without logarithms pays."""
        return self._psi(jnp.log(s), *constants) / s

    def _psi_limits(self, *constants: Any) -> tuple[Any, Any]:
        """psi(0+) and psi(infinity), which decide whether a minimiser exists."""
        far = linalg.by_precision(constants[0], 200.0, 30.0)
        low, high, higher = self._psi(
            jnp.array([-far, far / 2, far], constants[0].dtype), *constants
        )
        return low, jnp.where(higher <= 1.001 * high, higher, jnp.inf)

    def _log_volume(self, half: Array, power: float, *constants: Any) -> Array | None:
        """The log of the integral of s^(half - 1) exp(-power rho(s)), or None if none is known."""
        return None

    def _embedding(self, *constants: Any) -> Array | None:
        """nu, if rho(s) is (nu + q) log(nu + s) plus a constant."""
        return None

    @property
    def _concave(self) -> bool:
        """Whether rho is known to be concave, so that fixed-point steps descend."""
        return False

    @property
    def _is_gaussian(self) -> bool:
        """Whether the unpenalised minimiser is the sample covariance."""
        return False

    def _checked(self, dtype: Any) -> "Loss":
        """Expose traced closures as leaves."""
        return self

    def _valid(self) -> Array:
        return jnp.asarray(True)


class Profile(eqx.Module):
    """A loss for one dimension and field, as functions of t = log s."""

    loss: Loss
    constants: tuple[Array, ...]

    @property
    def scale_invariant(self) -> bool:
        return self.loss.scale_invariant

    def rho(self, t: Array) -> Array:
        return self.loss._rho(t, *self.constants)

    def psi(self, t: Array) -> Array:
        return self.loss._psi(t, *self.constants)

    def psi_slope(self, t: Array) -> Array:
        return _derivative(self.psi, t)

    def weight(self, s: Array) -> Array:
        return self.loss._weight(s, *self.constants)

    @property
    def psi_start(self) -> Any:
        return self.loss._psi_limits(*self.constants)[0]

    @property
    def psi_limit(self) -> Any:
        return self.loss._psi_limits(*self.constants)[1]
