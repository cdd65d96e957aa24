"""Losses and penalties by name, for the adapters and the command line."""

from collections.abc import Callable
from typing import Any

from . import losses, penalties
from ._terms.term import Term

# Each loss, the name of its parameter if it has one, and that parameter's default.
_LOSSES: dict[str, tuple[Callable[..., losses.Loss], str | None, float | None]] = {
    "tyler": (losses.Tyler, None, None),
    "t": (losses.StudentT, "DF", 3.0),
    "huber": (losses.Huber, "QUANTILE", 0.9),
    "gaussian": (losses.Gaussian, None, None),
    "generalized_gaussian": (losses.GeneralizedGaussian, "BETA", None),
}

PENALTIES: dict[str, Callable[..., Term]] = {
    "sphericity": penalties.Sphericity,
    "log_sphericity": penalties.LogSphericity,
    "log_condition": penalties.LogCondition,
    "geodesic_shape": penalties.GeodesicShape,
    "geodesic": penalties.Geodesic,
    "kl": penalties.KL,
    "symmetric_kl": penalties.SymmetricKL,
}

TARGETS = ("auto", "identity", "diagonal", "soft")

LOSS_CHOICES = "tyler, t, t:DF, huber, huber:QUANTILE, gaussian, generalized_gaussian:BETA"
PENALTY_CHOICES = ", ".join(PENALTIES)


def loss_from_name(name: str | losses.Loss) -> losses.Loss:
    """Make the loss that a name such as "tyler" or "t:5" stands for. A loss passes through.

    "t" has 3 degrees of freedom, and "huber" the quantile 0.9.
    """
    if isinstance(name, losses.Loss):
        return name
    if not isinstance(name, str):
        raise TypeError(
            f"The loss must be an instance from gcvx.losses or one of {LOSS_CHOICES}, not {name!r}."
        )
    kind, colon, text = name.partition(":")
    if kind not in _LOSSES:
        raise ValueError(f"Unknown loss {name!r}. Choose from {LOSS_CHOICES}.")
    make, parameter, default = _LOSSES[kind]
    if parameter is None:
        if colon:
            raise ValueError(f"The loss {kind!r} takes no parameter. Choose from {LOSS_CHOICES}.")
        return make()
    try:
        value = default if default is not None and not colon else float(text)
    except ValueError:
        raise ValueError(
            f"The loss {name!r} needs a number, as in {kind}:{default or 0.5:g}. "
            f"Choose from {LOSS_CHOICES}."
        ) from None
    return make(value)


def penalty_from_name(name: str | Term, target: Any = None) -> Term:
    """Make the penalty that a name such as "geodesic_shape" stands for.

    `target` may also be "identity". A penalty passes through with its own target.
    """
    if isinstance(name, Term):
        return name
    if not isinstance(name, str):
        raise TypeError(
            "The penalty must be an instance from gcvx.penalties or one of "
            f"{PENALTY_CHOICES}, not {name!r}."
        )
    if name not in PENALTIES:
        raise ValueError(f"Unknown penalty {name!r}. Choose from {PENALTY_CHOICES}.")
    if isinstance(target, str) and target not in TARGETS:
        raise ValueError(f"Unknown target {target!r}. Choose from {', '.join(TARGETS)}.")
    is_identity = isinstance(target, str) and target == "identity"
    return PENALTIES[name](target=None if is_identity else target)
