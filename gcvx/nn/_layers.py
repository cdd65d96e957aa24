"""`ScatterPool` and `Whiten`."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from .._base import graded, inputs, lapack, linalg, matrix_functions
from .._base.status import Status, converged
from .._base.trees import cast, replaced, when
from .._estimation.diagnosis import lacks_structure
from .._estimation.existence import alpha_bound
from .._estimation.members import covariance_of
from .._estimation.request import check_data, real_array
from .._estimation.result import Fit
from .._estimation.scatter import Dense, Scatter
from .._run.batches import run
from .._terms.loss import Loss
from .._terms.structure import Structure, as_structure
from .._terms.term import Term
from ..losses import StudentT
from ..penalties import Sphericity
from ._finite import finite_derivative
from ._fitting import layer_fit
from ._parameters import Fixed, Settings, check_settings, moved, zero_offsets

# Not Tyler's loss, as in `fit`, so that "df" can be learnt.
DEFAULT_LOSS = StudentT(4.0)
# Unlike those of `fit`, these are smooth in the rows.
DEFAULT_PENALTY, DEFAULT_CENTRE = Sphericity(target="soft"), "soft_median"
# Variances within this factor of each other cost `eigh` under two digits.
_UNEVEN = 64.0


class Layer(eqx.Module):
    """A function of the fit to its input's rows."""

    offsets: dict[str, Array]
    _start: Fixed = eqx.field(static=True)

    @property
    def alpha(self) -> Array:
        """The penalty's present weight; with "auto", its present multiple of the rule."""
        return jnp.asarray(self._settings.alpha)

    @property
    def loss(self) -> Loss:
        """The loss, with its present `df`."""
        return self._settings.loss

    @property
    def penalty(self) -> Term:
        """The penalty, with its present target."""
        return self._settings.penalty

    def __call__(
        self,
        x: Inexact[ArrayLike, "... n q"],
        mask: Bool[ArrayLike, "... n"] | None = None,
        *,
        weights: Float[ArrayLike, "... n"] | None = None,
        key: Any = None,
    ) -> Array:
        """Apply the layer to the rows of `x` that `mask` marks True; the others may hold anything.

        `weights`, such as attention, say how much each row counts. Only their ratios matter, and
        the output is differentiable in the positive ones. Leading axes are independent items. `key`
        is ignored, and there for `eqx.nn.Sequential`.
        """
        return self.with_status(x, mask, weights=weights)[0]

    def with_status(
        self,
        x: Inexact[ArrayLike, "... n q"],
        mask: Bool[ArrayLike, "... n"] | None = None,
        *,
        weights: Float[ArrayLike, "... n"] | None = None,
    ) -> tuple[Array, Int[Array, "..."]]:
        """The output, and each item's `gcvx.Status`.

        An item whose status is not `CONVERGED` has a gradient of zero. Its output is NaN, or the
        neutral one if it has no spread: its rows are all masked or all equal.
        """
        rows = check_data(x)
        mask, weights = check_rows(rows, mask, weights)
        _check_solvable(self._start, *rows.shape[-2:], jnp.iscomplexobj(rows))
        return run(_apply, self, (rows, mask, weights), (2, 1, 1))

    @property
    def _settings(self) -> Settings:
        return moved(self._start.settings, self.offsets)

    @property
    def _keeps_any_units(self) -> bool:
        """Whether the target follows the columns' scales without bound."""
        targets = self._start.settings.penalty._targets()
        return any(isinstance(target, str) and target != "soft" for target in targets)

    def _for_item(self, settings: Settings, x: Array, weights: Array) -> Settings:
        return settings

    @abc.abstractmethod
    def _read(self, found: Fit, x: Array, mask: Array, unit: Array) -> tuple[Array, Array]:
        """The output for the rows `unit * x`, and whether the dtype holds it accurately."""

    @abc.abstractmethod
    def _neutral(self, output: Array) -> Array:
        """The output of an item with no spread."""


def check_rows(rows: Array, mask: Any, weights: Any) -> tuple[Any, Any]:
    """The mask, which by default keeps every row, and any weights."""
    mask = np.ones(rows.shape[-2:-1], bool) if mask is None else inputs.as_numbers(mask, "mask")
    if mask.dtype != bool:
        raise TypeError(
            f"`mask` must be boolean, not {mask.dtype}. Pass `mask > 0`, or soft `weights=`."
        )
    weights = None if weights is None else real_array(weights, "weights", rows)
    for name, a in (("mask", mask), ("weights", weights)):
        if a is not None and a.shape != rows.shape[-max(a.ndim, 1) - 1 : -1]:
            raise ValueError(
                f"`{name}` needs one entry per row, shape {rows.shape[:-1]}, but has {a.shape}."
            )
    return mask, weights


@functools.lru_cache(maxsize=64)
def _check_solvable(start: Fixed, n: int, q: int, is_complex: bool) -> None:
    """Refuse a layer that would fail on every input."""
    loss, penalty, alpha, center, by_rule, structure, _ = start.settings
    structure = as_structure(structure)
    structure._check(q, is_complex)

    def verdict() -> tuple[Array, Array]:
        rank = structure._rank(jnp.asarray(n - isinstance(center, str), float), q, is_complex)
        dtype = jnp.result_type(rank, 1j) if is_complex else rank.dtype
        term = cast(penalty, dtype)._checked(q, dtype)
        holds = jnp.all(jnp.array([True, *map(structure._holds, term._targets())]))
        return alpha_bound(loss._profile(q, is_complex, rank.dtype), term, rank, q), holds

    # Contexts such as a trace are not to leak into the cached verdict.
    with jax.core.eval_context():
        least, holds = jax.device_get(jax.jit(verdict)())
    if not holds:
        raise ValueError(lacks_structure(structure))
    # A multiple of the rule is judged only where no alpha at all would do.
    if least == np.inf or (alpha <= least and not by_rule):
        remedy = f"Start alpha above {least:.4g}, or use" if np.isfinite(least) else "Use"
        at = '"auto"' if by_rule else f"{float(alpha):.4g}"
        raise ValueError(
            f"At alpha = {at} no input of {n} rows x {q} columns has a fit. "
            f"{remedy} `Tyler()` with `Sphericity()`, which has one for every positive alpha."
        )


def _relative(weights: Array | None, mask: Array) -> Array:
    """Weights of at most 1/2, where a fit depends smoothly on their ratios and on nothing else."""
    if weights is None:
        return mask
    weights = jnp.where(mask, weights, 0)
    return weights / jax.lax.stop_gradient(jnp.max(jnp.abs(weights))) / 2


def _has_no_spread(x: Array, mask: Array, weights: Array | None) -> Array:
    """Whether the input is valid, and the rows that count are all equal or there are none."""
    weights = mask if weights is None else jnp.where(mask, weights, 0)
    spread = jnp.where((weights != 0)[:, None], jnp.abs(x - x[jnp.argmax(weights > 0)]), 0)
    return (jnp.sum(spread) == 0) & jnp.all(jnp.isfinite(weights) & (weights >= 0))


def _output(layer: Layer, x: Array, mask: Array, weights: Array | None) -> tuple[Array, Array]:
    settings, x = layer._settings, jnp.where(mask[:, None], x, 0)
    penalty, center, weights = settings.penalty, settings.center, _relative(weights, mask)
    unit = jnp.ones((), jnp.finfo(x.dtype).dtype)
    if penalty.scale_invariant:
        # The fit then scales with the rows, and at size 1 no square over- or underflows.
        unit = linalg.typical_length(x, weights.astype(unit.dtype))
        x = x * (1 / unit)
        center = center if isinstance(center, str) else cast(center, x.dtype) * (1 / unit)
    settings = layer._for_item(settings._replace(center=center), x, weights)
    found = layer_fit(x, weights, settings, layer._start.settings.alpha > 0)
    output, sound = layer._read(found, x, mask, unit)
    spoilt = found.converged & ~(sound & linalg.all_finite(output))
    return output, jnp.where(spoilt, int(Status.ILL_CONDITIONED), found.status)


def _apply(layer: Layer, x: Array, mask: Array, weights: Array | None) -> tuple[Array, Array]:
    # A failed fit has no derivative, nor has the spatial median of two rows. Each item gets its
    # own copy of the offsets, so that dropping its share spares the rest of the batch.
    own = jax.tree.map(lambda a: jnp.where((x[0, 0] == 0) & mask[0], a, a), layer.offsets)
    offsets, x, weights = finite_derivative((own, x, weights))
    output, status = _output(replaced(layer, offsets=offsets), x, mask, weights)
    otherwise = jnp.where(_has_no_spread(x, mask, weights), layer._neutral(output), jnp.nan)
    return jnp.where(converged(status), finite_derivative(output), otherwise), status


def _near_one(found: Fit) -> tuple[Scatter, Array]:
    """The covariance over a constant, so that no derivative overflows; and the constant's log."""
    scatter = covariance_of(found)
    level = jax.lax.stop_gradient(scatter.logdet) / found.location.shape[-1]
    return scatter.scaled(-level), level


def _graded_root(matrix: Array) -> Array:
    return graded.hermitian_factor(linalg.adjoint(lapack.cholesky(matrix)))


def _graded(name: str, matrix: Array) -> tuple[Array, Array]:
    """As `with_factor`, for columns whose units differ by any number of decades."""
    if name == "sqrt":
        matrix = _graded_root(matrix)
        return matrix, jnp.all(linalg.diagonal(matrix) > 0)
    variances = linalg.diagonal(jax.lax.stop_gradient(matrix))
    uneven = jnp.max(variances) > _UNEVEN * jnp.min(variances)
    matrix = when(
        uneven, lambda: jax.lax.fori_loop(0, 2, lambda _, a: _graded_root(a), matrix), matrix
    )
    logs, values, _ = matrix_functions.logarithm_and_spectrum(matrix)
    return jnp.where(uneven, 4 * logs, logs), values[0] > 8 * linalg.eps(values) * values[-1]


class ScatterPool(Layer):
    """Pool n rows of q features into a q x q matrix: their robust, regularised covariance.

    An item with no spread gives the identity (zeros for "log"), and one whose fit fails gives NaN.

    Parameters
    ----------
    loss, penalty, center, structure
        As in `gcvx.fit`. The numbers must be concrete. The defaults, `StudentT(4)` and
        `Sphericity(target="soft")` about "soft_median", are smooth in the rows, and suit features
        whose scales differ by up to about 1,000.
    alpha : float or "auto"
        "auto" follows each item's own number of live rows, and what is learnt is a multiple of it.
        It also puts a floor under the scatter, so that an item of any rank has a fit.
    output : "log", "sqrt" or "matrix"
        The matrix function that is applied to the result.
    scale : "covariance" or "shape"
        `Fit.covariance`, or its multiple of determinant 1.
    learn : sequence of "alpha", "df" and "target"
        What is trainable. "df" needs `StudentT`, and "target" a penalty whose target is a vector.

    Attributes
    ----------
    offsets
        The only leaves: for each name in `learn`, the log of its value over its starting value.
        So it stays positive, weight decay draws it to its start, and nothing else can move.
    """

    output: str = eqx.field(static=True)
    scale: str = eqx.field(static=True)

    def __init__(
        self,
        loss: Loss = DEFAULT_LOSS,
        penalty: Term = DEFAULT_PENALTY,
        alpha: ArrayLike | str = "auto",
        output: str = "log",
        scale: str = "covariance",
        learn: Sequence[str] = ("alpha",),
        *,
        center: ArrayLike | str = DEFAULT_CENTRE,
        structure: Structure | None = None,
    ) -> None:
        if output not in ("log", "sqrt", "matrix"):
            raise ValueError(f'`output` must be "log", "sqrt" or "matrix", not {output!r}.')
        if scale not in ("covariance", "shape"):
            raise ValueError(f'`scale` must be "covariance" or "shape", not {scale!r}.')
        self._start = Fixed(check_settings(loss, penalty, alpha, center, structure))
        self.offsets = zero_offsets(self._start.settings, learn)
        self.output, self.scale = output, scale

    def _read(self, found: Fit, x: Array, mask: Array, unit: Array) -> tuple[Array, Array]:
        scatter, level = _near_one(found)
        if self.scale == "shape":
            scatter = found._scatter.scaled(-found._scatter.logdet / x.shape[1])
            unit, level = jnp.ones_like(unit), 0 * level
        matrix = scatter.matrix()
        if self.output == "matrix":
            matrix = matrix * jnp.exp(level) * unit * unit
            return matrix, jnp.all(linalg.diagonal(matrix) > 0)
        if self._keeps_any_units:
            output, sound = _graded(self.output, matrix)
        else:
            output, sound = matrix_functions.with_factor(self.output, matrix, scatter._factor())
        if self.output == "sqrt":
            return output * jnp.exp(level / 2) * unit, sound
        return output + (level + 2 * jnp.log(unit)) * linalg.identity(matrix), sound

    def _neutral(self, output: Array) -> Array:
        return jnp.zeros_like(output) if self.output == "log" else linalg.identity(output)


class Whiten(Layer):
    """Centre n rows of q features, and whiten them by the root of their own robust covariance.

    Masked rows come out as zeros. So do all rows of an item with no spread, and one whose fit
    fails gives NaN. The parameters and attributes are those of `ScatterPool`.
    """

    def __init__(
        self,
        loss: Loss = DEFAULT_LOSS,
        penalty: Term = DEFAULT_PENALTY,
        alpha: ArrayLike | str = "auto",
        learn: Sequence[str] = ("alpha",),
        *,
        center: ArrayLike | str = DEFAULT_CENTRE,
    ) -> None:
        self._start = Fixed(check_settings(loss, penalty, alpha, center))
        self.offsets = zero_offsets(self._start.settings, learn)

    def _read(self, found: Fit, x: Array, mask: Array, unit: Array) -> tuple[Array, Array]:
        scatter, level = _near_one(found)
        offsets = jnp.where(mask[:, None], x - found.location, 0) * jnp.exp(-level / 2)
        if isinstance(scatter, Dense) and not self._keeps_any_units:
            root, sound = matrix_functions.with_factor("rsqrt", scatter.matrix(), scatter.factor)
            return offsets @ root.T, sound
        rows, distances = scatter.whiten(offsets), scatter.distances(offsets)
        # The distances need no matrix root, so they show whether it lost its small eigenvalues.
        gaps = jnp.abs(jnp.sum(linalg.abs2(rows), axis=1) - distances)
        return rows, jnp.all((gaps <= 0.1 * (1 + distances)) | jnp.isinf(distances))

    def _neutral(self, output: Array) -> Array:
        return jnp.zeros_like(output)
