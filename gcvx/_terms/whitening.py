"""A penalty in the coordinates that whiten its target."""

from typing import Any

from jax import Array

from .expansion import Expansion
from .frame import CholeskyFactor, Frame
from .term import Ray, Term, Wrapper


class _Recoloured(Wrapper):
    """A penalty of R S R^H, for one whose parts do not all share the target R R^H."""

    root: CholeskyFactor

    def _value(self, frame: Frame) -> Array:
        return self.penalty._value(frame.coloured(self.root))

    def _expand(self, frame: Frame) -> Expansion:
        return self.penalty._expand(frame.coloured(self.root))

    def _reads(self) -> None:
        return None

    def _growth(self, ray: Ray, q: int) -> Any:
        return self.penalty._growth(ray, q)


def split_target(penalty: Term) -> tuple[Any, Term]:
    """The first target, if any, and the penalty, which loses it if all its parts share it."""
    target = next((target for target in penalty._targets() if target is not None), None)
    return target, penalty._retargeted(None) if penalty._has_one_target() else penalty


def whitened(penalty: Term, root: CholeskyFactor) -> Term:
    """What `split_target` left, as a function of S in the coordinates that `root` whitens."""
    keeps_targets = any(target is not None for target in penalty._targets())
    return _Recoloured(penalty, root) if keeps_targets else penalty
