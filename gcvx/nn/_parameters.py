"""What a layer learns, and how the rest is kept out of an optimiser's reach."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import inputs
from .._base.trees import hold, is_concrete, replaced
from .._estimation.centres import centring_of
from .._terms.loss import Loss
from .._terms.structure import as_structure
from .._terms.term import Term
from ..losses import StudentT

# exp of this is finite and positive in float32, with room for the starting value.
_REACH = 30.0


class Settings(NamedTuple):
    """The arguments of a layer's fit."""

    loss: Loss
    penalty: Term
    alpha: Any  # with `by_rule`, the multiple of the rule
    center: Any
    by_rule: bool = False
    structure: Any = None
    running: bool = False  # whether `RunningWhiten` takes its running covariance as the target


class Fixed:
    """Settings that are compared by value and have no leaves, so that no filter selects them."""

    def __init__(self, settings: Settings) -> None:
        if not is_concrete(settings):
            raise TypeError(
                "A layer's starting values cannot be traced. Build the layer from concrete "
                "numbers, and differentiate or map over its `offsets`."
            )
        self.settings: Settings = jax.tree.map(
            lambda leaf: np.array(leaf) if eqx.is_array(leaf) else leaf, settings
        )
        leaves, structure = jax.tree.flatten(self.settings)
        values = [(a.dtype.str, a.shape, a.tobytes()) if eqx.is_array(a) else a for a in leaves]
        self._key = (structure, *values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fixed, (self.settings,)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self.settings, short_arrays=False)


def check_settings(
    loss: Any, penalty: Any, alpha: Any, center: Any, structure: Any = None
) -> Settings:
    if not isinstance(loss, Loss):
        raise TypeError(f"`loss` must be a loss such as `gcvx.losses.Tyler()`, got {loss!r}.")
    if not isinstance(penalty, Term):
        raise TypeError(
            f"`penalty` must be a term such as `gcvx.penalties.Sphericity()`, got {penalty!r}."
        )
    as_structure(structure)
    if (by_rule := isinstance(alpha, str)) and alpha != "auto":
        raise ValueError(f'`alpha` must be "auto" or a number, not {alpha!r}.')
    alpha = hold(1.0 if by_rule else alpha)
    inputs.require("alpha", alpha, lambda a: a >= 0, "finite and at least 0")
    if not centring_of(center).estimated and (center := hold(center)).ndim > 1:
        raise ValueError(f"`center` must be a name, a number or a vector, not {center!r}.")
    # A layer's features have no labels, so a pandas target counts by position.
    return Settings(loss, penalty._aligned(None), alpha, center, by_rule, structure)


def with_running_target(layer: Any) -> Any:
    """The `Whiten` of a `RunningWhiten` whose penalty was not named."""
    return replaced(layer, _start=Fixed(layer._start.settings._replace(running=True)))


def zero_offsets(start: Settings, learn: str | Sequence[str]) -> dict[str, Array]:
    """The trainable leaves at the start."""
    offsets = {}
    for name in (learn,) if isinstance(learn, str) else learn:
        shape: tuple[int, ...] = ()
        if name not in ("alpha", "df", "target"):
            raise ValueError(f'`learn` may name "alpha", "df" and "target", not {name!r}.')
        if name == "alpha" and start.alpha == 0:
            raise ValueError(
                "A learnt `alpha` must start above 0. To keep it at 0 pass `learn=()`."
            )
        if name == "df" and not isinstance(start.loss, StudentT):
            raise ValueError('Learning "df" needs the loss `gcvx.losses.StudentT(df)`.')
        if name == "target":
            penalty = start.penalty
            shape = np.shape(penalty._targets()[0]) if penalty._has_one_target() else ()
            if len(shape) != 1:
                raise ValueError(
                    'Learning "target" needs a penalty with one diagonal target to start from, '
                    "such as `Sphericity(target=np.ones(q))`."
                )
        offsets[name] = jnp.zeros(shape, float)
    return offsets


def moved(start: Settings, offsets: dict[str, Array]) -> Settings:
    """The settings, with each learnt one multiplied by the exponential of its offset."""
    loss, penalty, alpha, *_ = start
    factors = {name: jnp.exp(jnp.clip(at, -_REACH, _REACH)) for name, at in offsets.items()}
    if "alpha" in factors:
        alpha = factors["alpha"] * float(alpha)
    if "df" in factors:
        loss = replaced(loss, df=factors["df"] * float(loss.df))  # type: ignore[attr-defined]
    if "target" in factors:
        target = np.real(penalty._targets()[0]).astype(factors["target"].dtype)
        penalty = penalty._retargeted(factors["target"] * target)
        penalty = as_structure(start.structure)._conformed(penalty)
    return start._replace(loss=loss, penalty=penalty, alpha=alpha)
