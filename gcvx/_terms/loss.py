"""The `Loss` interface, and a loss fixed to a dimension."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import ArrayLike

from .._base import inputs, linalg
from .._base.autodiff import precise
from .._base.trees import Node, cast


def _derivative(function: Any, x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _overridden(cls: type) -> list[str]:
    names = ("log_normaliser", "rho", "psi")
    return [name for name in names if getattr(cls, name) is not getattr(Loss, name)]


class Loss(eqx.Module):
    """A function rho of the squared distance s, such that psi(s) = s rho'(s) does not decrease.

    To make your own, subclass it and define `rho` in JAX; psi comes from autodiff. The subclass may
    also set `concave` and `scale_invariant`, and define `log_normaliser`. It is an Equinox module,
    so its fields can be differentiated through a fit.
    """

    def __check_init__(self) -> None:
        own, private = _overridden(type(self)), type(self)._rho is not Loss._rho
        if "psi" in own or (private and "rho" in own):
            raise TypeError(
                f"{type(self).__name__} overrides `{own[-1]}`, which a fit would ignore. Subclass "
                "`gcvx.losses.Loss` itself and define `rho`; psi is derived from it."
            )
        if not (private or "rho" in own):
            raise TypeError(f"{type(self).__name__} must define `rho(s, q, *, is_complex=False)`.")

    def rho(self, s: ArrayLike, q: int, *, is_complex: bool = False) -> Array:
        """rho(s) for data of dimension q."""
        logs = jnp.log(inputs.as_floats(s, "s"))
        return self._profile(q, is_complex, logs.dtype).rho(logs)

    @precise
    def psi(self, s: ArrayLike, q: int, *, is_complex: bool = False) -> Array:
        """psi(s) = s rho'(s) for data of dimension q."""
        logs = jnp.log(inputs.as_floats(s, "s"))
        return self._profile(q, is_complex, logs.dtype).psi(logs)

    @property
    def scale_invariant(self) -> bool:
        """Whether rho(s) is q log s plus a constant, so that only the shape of S is determined."""
        return False

    @property
    def concave(self) -> bool:
        """Whether rho is known to be concave in s, which opens the fastest routes."""
        return False

    @precise
    def log_normaliser(self, q: ArrayLike, *, is_complex: bool = False) -> Array | None:
        """log c in the density c det(S)^-k exp(-k rho(s)), or None if none is known.

        k is 1/2 for real data and 1 for complex. It gives `cross_validate` its `log_likelihood`.
        """
        profile, power = self._profile(q, is_complex, jnp.result_type(q, 1.0)), (1 + is_complex) / 2
        half = power * jnp.asarray(q)
        volume = profile.loss._log_volume(half, power, *profile.constants)
        return None if volume is None else gammaln(half) - half * math.log(math.pi) - volume

    def _profile(self, q: Any, is_complex: bool, dtype: Any) -> "Profile":
        loss = cast(self, dtype)
        return Profile(loss, loss._constants(jnp.asarray(q, jnp.finfo(dtype).dtype), is_complex))

    # The solvers work in t = log s, where psi is the derivative of rho. The built-in losses replace
    # the methods below by closed forms, in which nothing overflows.

    def _constants(self, q: Array, is_complex: bool) -> tuple[Any, ...]:
        """What the other methods need to know of the parameters, the dimension and the field."""
        return q, is_complex

    def _rho(self, t: Array, *constants: Any) -> Array:
        (q, is_complex), far = constants, linalg.by_precision(t, 300.0, 40.0)
        field = {"is_complex": True} if is_complex else {}
        # Second derivatives square s, so beyond this range rho continues along its tangent in t.
        inside = jnp.where(jnp.abs(t) < far, t, jnp.sign(jax.lax.stop_gradient(t)) * far)
        each = jnp.vectorize(lambda u: jnp.asarray(self.rho(jnp.exp(u), q, **field), t.dtype))
        value, slope = jax.jvp(each, (inside,), (jnp.ones_like(t),))
        return value + slope * jnp.where(jnp.abs(t) < far, 0, t - inside)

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
    def _is_gaussian(self) -> bool:
        """Whether the unpenalised minimiser is the sample covariance."""
        return False

    def _checked(self, dtype: Any) -> "Loss":
        """Expose traced closures as leaves."""
        return self

    def _valid(self) -> Array:
        return jnp.asarray(True)


class Profile(Node):
    """A loss for one dimension and field, as functions of t = log s."""

    loss: Loss
    constants: tuple[Any, ...]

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
