"""The fit behind a layer."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.trees import cast
from .._drivers.fit import fit_one
from .._drivers.plan import make_request
from .._estimation.request import check_sample, real_array
from .._estimation.result import Fit
from .._estimation.rule import rule_alpha
from .._run.resources import Resources
from ..solvers._loop import Limits, condition_limit
from ._parameters import Settings


def floor_of(like: Array) -> float:
    """The least share of the trace that an eigenvalue may have."""
    return 2.5 / condition_limit(like)


def layer_fit(x: Array, weights: Array, settings: Settings, penalised: bool) -> Fit:
    loss, penalty, alpha, center, by_rule, structure, _ = settings
    sample, centring = check_sample(None, x, weights, center, real_array(alpha, "alpha", x))
    # Padding and dead units make the rows linearly dependent. On rows of rank r, `Sphericity` gives
    # the condition number (q^2 / (r alpha))^(q / r), which soon passes any precision.
    floor = floor_of(x) * by_rule
    # A learnt alpha is traced, but keeps its sign.
    signed = sample._replace(alpha=np.asarray(float(penalised)))
    options = (centring, loss, penalty, None, Limits(), Resources(), structure)
    request = make_request(None, signed, *options, any_rank=True, floor=floor)[0]
    if by_rule:
        q, term = x.shape[1], cast(request.penalty or penalty, x.dtype).bind(x, sample.weights)
        share = request.route.structure._share(q, jnp.iscomplexobj(x))
        rule = share * rule_alpha(term, sample.weights, q, x.dtype)
        sample = sample._replace(alpha=sample.alpha * rule)
    return fit_one(request, sample)
