"""A request for work that has no loss and no penalty, from which a batch learns only its size."""

from .._base import mapping
from .._estimation.centres import Known
from .._estimation.gaps import Patterns
from .._estimation.request import Request, Sample
from .._routes.factor import FactorRoute, SpanRoute
from ..losses import Gaussian
from ..solvers import Newton
from ..solvers._loop import Limits


def plain_request(
    sample: Sample, with_gaps: bool, resources: mapping.Resources | None, fits_at_once: int
) -> Request:
    n, q = sample.x.shape[-2:]
    if with_gaps:
        needed = 12.0 * q * q * sample.x.dtype.itemsize
        mapping.check_room(needed, f'`missing="use"` at q = {q:,}', "Fill or drop the gaps first.")
    route = (SpanRoute if n < q and not with_gaps else FactorRoute)(Newton())
    room, gaps = resources or mapping.Resources(), Patterns.of(sample.x) if with_gaps else None
    return Request(
        Gaussian(), None, None, route, Limits(), Known(), room, False, None, fits_at_once, gaps
    )
