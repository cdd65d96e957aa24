"""A fast method that is not sure to converge, and a general one that goes on where it does not."""

from typing import ClassVar

from .._base.status import RUNNING, Status, converged
from .._base.trees import choose, when
from .._terms.term import Term
from ._loop import Limits, Outcome
from ._newton import Newton
from ._solver import Solver


class Opening(Solver):
    """Only the general method declares a failure."""

    _opening_steps: ClassVar[int]
    _general: ClassVar[type[Solver]] = Newton

    def _open(self, term: Term, start: Outcome, limits: Limits, max_steps: int) -> Outcome:
        """The fast method's steps, from one frame to another."""
        return super()._continue(term, start, limits, max_steps)

    def _continue(self, term: Term, start: Outcome, limits: Limits, max_steps: int) -> Outcome:
        found = self._open(term, start, limits, min(self._opening_steps, max_steps))
        done, slow = converged(found.status), found.status == Status.MAX_STEPS
        # After a fault, the general method starts afresh.
        found = choose(done, found, choose(slow, found._replace(status=start.status), start))
        return when(
            found.status == RUNNING,
            lambda: self._general()._continue(term, found, limits, max_steps),
            found,
        )
