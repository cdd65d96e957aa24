"""The `Term` interface, with the sums and multiples that its operators build."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Inexact

from .._base import inputs, lapack, linalg
from .._base.autodiff import precise
from .._base.matrix_functions import exponential
from .._base.trees import cast, hold, is_concrete, replaced
from .expansion import Expansion, linear
from .frame import Frame
from .moments import RIDGE, Moments

Matrix = Inexact[ArrayLike, "... q q"]


class Ray(NamedTuple):
    """The smallest, largest and mean eigenvalue of a direction A."""

    low: Any
    high: Any
    mean: Any


class Term(eqx.Module):
    """A function f of a positive definite matrix S, with the paper's local calculus.

    In the coordinates S = B exp(A) B^H it is f(B B^H) + <A, G(B)> + H(A, B) / 2 + o(|A|^2). The
    factor B is always passed by keyword. Terms add, and scale by positive numbers. Make your own
    with `Term.from_local`, `Term.from_spectrum` or `Term.from_function`.
    """

    # Defined beside the subclasses that they build, in `function.py` and `spectrum.py`.
    from_function: ClassVar[Callable[..., "Term"]]
    from_local: ClassVar[Callable[..., "Term"]]
    from_spectrum: ClassVar[Callable[..., "Term"]]

    def __call__(self, s: Matrix) -> Array:
        """f(S)."""
        return self._each(lambda term, s: term._value(Frame.of(s)), s)

    def local(self, a: Matrix, *, factor: Matrix) -> Array:
        """f(B exp(A) B^H), a pure function of the Hermitian generator A."""

        def at(term: Term, a: Array, b: Array) -> Array:
            change, inverse = exponential(a / 2), exponential(-a / 2)
            return term._value(Frame.from_factor(b).times(change, inverse, jnp.real(jnp.trace(a))))

        return self._each(at, a, factor)

    def gradient(self, *, factor: Matrix) -> Array:
        """The geodesic gradient G(B)."""

        def at(term: Term, b: Array) -> Array:
            return linalg.hermitian(term._expand(Frame.from_factor(b)).gradient)

        return self._each(at, factor, result="(q,q)")

    def hessian(self, a: Matrix, *, factor: Matrix) -> Array:
        """The quadratic form H(A, B)."""

        def at(term: Term, a: Array, b: Array) -> Array:
            a = linalg.hermitian(a)
            return linalg.dot(a, term._expand(Frame.from_factor(b)).hvp(a))

        return self._each(at, a, factor)

    def slope(self, a: Matrix, *, factor: Matrix | None = None) -> Array:
        """The limit of f(B exp(t A) B^H) / t as t grows, with B = I by default.

        A geodesically convex function has a bounded set of minimisers exactly when this is positive
        in every direction (every traceless one, if it is scale-invariant). It is NaN for a term
        made from a function, which has no closed form.
        """

        def at(term: Term, a: Array, b: Array | None = None) -> Array:
            rates, basis = lapack.eigh(a)
            # The limit jumps at zero and at ties, so rounding must not decide.
            noise = 8 * len(a) * linalg.eps(a) * jnp.max(jnp.abs(rates))
            rates = jnp.where(jnp.abs(rates) <= noise, 0, rates)
            rates = jnp.where(rates[-1] - rates[0] <= noise, rates[0], rates)
            frame = Frame.from_factor(basis if b is None else b @ basis)
            return jnp.asarray(term._slope(frame, rates), rates.dtype)

        return self._each(at, a) if factor is None else self._each(at, a, factor)

    def bind(self, x: ArrayLike, weights: ArrayLike | None = None) -> "Term":
        """Replace each named target, such as "auto", by the one that the rows `x` give."""
        return self._map(lambda part: part.bind(x, weights))

    def __add__(self, other: "Term") -> "Term":
        return Sum((self, other)) if isinstance(other, Term) else NotImplemented

    def __radd__(self, other: Any) -> "Term":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, weight: ArrayLike) -> "Term":
        return NotImplemented if isinstance(weight, Term) else Scaled(self, weight)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that NumPy scalars defer to __rmul__

    def __truediv__(self, divisor: Any) -> "Term":
        return Scaled(self, 1 / divisor)

    @precise
    def _each(self, function: Callable[..., Array], *matrices: Matrix, result: str = "()") -> Array:
        arrays = [inputs.as_square(matrix, "a matrix argument") for matrix in matrices]
        leaves = [leaf for leaf in jax.tree.leaves(self) if eqx.is_array(leaf)]
        dtype = jnp.result_type(*arrays, *(1j for leaf in leaves if jnp.iscomplexobj(leaf)))
        term = cast(self, dtype)._checked(arrays[0].shape[-1], dtype)
        signature = ",".join(["(q,q)"] * len(arrays)) + "->" + result
        batched = jnp.vectorize(lambda *args: function(term, *args), signature=signature)
        return batched(*(array.astype(dtype) for array in arrays))

    # What solvers ask of a term. Only `_expand` is required; the rest unlock fast routes.

    @property
    @abc.abstractmethod
    def scale_invariant(self) -> bool:
        """Whether f(c S) = f(S) for every c > 0."""

    @abc.abstractmethod
    def _expand(self, frame: Frame) -> Expansion: ...

    def _value(self, frame: Frame) -> Array:
        return self._expand(frame).value

    def _adopt(self, frame: Frame) -> Frame:
        """The frame of the kind that this term is minimised over."""
        return frame

    def _argument(self, matrix: Array, is_scatter: bool = True) -> Any:
        """S, or a factor or generator, in the form in which the user's function takes it."""
        return matrix

    def _reads(self) -> frozenset[str] | None:
        """The moments, after whitening by the targets, that f depends on; None if it needs more."""
        return None

    _is_opaque: ClassVar[bool] = False  # whether nothing is known of the structure of H

    @property
    def _is_spectral(self) -> bool:
        """Whether f is a function of the eigenvalues of S itself."""
        return self._reads() is not None and all(target is None for target in self._targets())

    @property
    def _is_ridge(self) -> bool:
        """Whether f depends on det S and tr S^-1 alone."""
        return self._is_spectral and RIDGE.issuperset(self._reads() or ())

    @property
    def _is_isotropic(self) -> bool:
        """Whether the entrywise part of H is a multiple of the identity at the minimiser."""
        return False

    def _of_moments(self, moments: Moments, q: int) -> Array:
        raise NotImplementedError

    def _growth(self, ray: Ray, q: int) -> Any:
        """The asymptotic slope, where the direction's eigenvalues settle it."""
        return jnp.nan

    def _slope(self, frame: Frame, rates: Array) -> Any:
        return self._growth(Ray(rates[0], rates[-1], jnp.mean(rates)), frame.q)

    def _map(self, change: Callable[["Term"], "Term"]) -> "Term":
        """The same term with `change` applied to the terms that it is made of."""
        return self

    def _parts(self) -> list["Term"]:
        found: list[Term] = []
        self._map(lambda part: found.append(part) or part)  # type: ignore[func-returns-value]
        return found

    def _targets(self) -> list[Any]:
        return [target for part in self._parts() for target in part._targets()]

    def _has_one_target(self) -> bool:
        """Whether f is a function of the eigenvalues of S after whitening by a single target."""

        def same(a: Any, b: Any) -> bool:
            return a is b or (type(a) is type(b) and is_concrete((a, b)) and np.array_equal(a, b))

        targets = self._targets()
        return self._reads() is not None and all(same(t, targets[0]) for t in targets)

    def _retargeted(self, target: Any) -> "Term":
        return self._map(lambda part: part._retargeted(target))

    def _about(self, x: Array, weights: Array, center: Array) -> "Term":
        """With each target "auto" or "soft" measured about a known centre, as the scatter is."""
        return self._map(lambda part: part._about(x, weights, center))

    def _aligned(self, columns: Any) -> "Term":
        """With each pandas target in the order of these columns."""
        return self._map(lambda part: part._aligned(columns))

    def _checked(self, q: int, dtype: Any) -> "Term":
        """Raise if the term does not fit q x q matrices, and expose traced closures as leaves."""
        return self._map(lambda part: part._checked(q, dtype))

    def _valid(self) -> Array:
        """Whether the parameters are in range, as a traceable value."""
        return jnp.all(jnp.array([True, *(part._valid() for part in self._parts())]))


class Sum(Term):
    """The sum of terms."""

    terms: tuple[Term, ...]

    @property
    def scale_invariant(self) -> bool:
        return all(term.scale_invariant for term in self.terms)

    def _expand(self, frame: Frame) -> Expansion:
        return linear([term._expand(frame) for term in self.terms], [1.0] * len(self.terms))

    def _value(self, frame: Frame) -> Any:
        return sum(term._value(frame) for term in self.terms)

    def _reads(self) -> frozenset[str] | None:
        reads = [term._reads() for term in self.terms]
        return None if None in reads else frozenset().union(*reads)  # type: ignore[arg-type]

    def _of_moments(self, moments: Moments, q: int) -> Any:
        return sum(term._of_moments(moments, q) for term in self.terms)

    def _growth(self, ray: Ray, q: int) -> Any:
        return sum(term._growth(ray, q) for term in self.terms)

    def _slope(self, frame: Frame, rates: Array) -> Any:
        return sum(term._slope(frame, rates) for term in self.terms)

    def _map(self, change: Callable[[Term], Term]) -> Term:
        return Sum(tuple(change(term) for term in self.terms))


class Wrapper(Term):
    """A term made from one other."""

    penalty: Term

    def __check_init__(self) -> None:
        if not isinstance(self.penalty, Term):
            raise TypeError(f"Expected a gcvx.Term such as `KL()`, got {self.penalty!r}.")

    @property
    def scale_invariant(self) -> bool:
        return self.penalty.scale_invariant

    def _reads(self) -> frozenset[str] | None:
        return self.penalty._reads()

    def _map(self, change: Callable[[Term], Term]) -> Term:
        return replaced(self, penalty=change(self.penalty))


class Scaled(Wrapper):
    """A positive multiple of a term."""

    weight: Any

    def __init__(self, penalty: Term, weight: ArrayLike) -> None:
        self.penalty, self.weight = penalty, hold(weight)
        inputs.require("weight", self.weight, lambda w: w > 0, "positive, to keep a term convex")

    def _expand(self, frame: Frame) -> Expansion:
        return linear([self.penalty._expand(frame)], [self.weight])

    def _value(self, frame: Frame) -> Array:
        return self.weight * self.penalty._value(frame)

    def _of_moments(self, moments: Moments, q: int) -> Array:
        return self.weight * self.penalty._of_moments(moments, q)

    def _growth(self, ray: Ray, q: int) -> Any:
        return self.weight * self.penalty._growth(ray, q)

    def _slope(self, frame: Frame, rates: Array) -> Any:
        return self.weight * self.penalty._slope(frame, rates)

    def _valid(self) -> Array:
        return super()._valid() & (self.weight > 0) & jnp.isfinite(self.weight)
