"""Moving one problem into working coordinates, and its solution back out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._terms.frame import Frame, Root
from .._terms.targets import is_positive_definite, robust_variances
from .._terms.whitening import whitened
from . import pairs
from .calibration import log_calibration
from .centres import typical_length
from .model import Estimate, Model
from .request import Request, Sample
from .result import Fit
from .routes import FactorRoute
from .scatter import Scatter
from .span import in_span


class Workspace(NamedTuple):
    """A model, and the map x = origin + root (basis) z from its coordinates z."""

    model: Model
    weights: Array
    rows: Array  # as given, but for zeros in place of deleted rows
    origin: Array
    root: Root | None
    basis: Array | None

    @staticmethod
    def of(request: Request, sample: Sample, reduce: bool = False) -> "Workspace":
        """`reduce` asks for coordinates in the rows' span even where the route needs none."""
        x, q = sample.x, sample.x.shape[1]
        weights = (
            jnp.ones(len(x), jnp.finfo(x.dtype).dtype) if sample.weights is None else sample.weights
        )
        valid = jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.any(weights > 0)
        valid &= jnp.all(jnp.isfinite(x) | (weights == 0)[:, None]) & request.loss._valid()
        if sample.center is not None:
            valid &= jnp.all(jnp.isfinite(sample.center))
        weights = jnp.where(valid, jnp.where(weights > 0, weights, 0), 1)
        used = weights > 0
        x = jnp.where(used[:, None] & valid, x, 0)

        penalty, target = request.penalty, request.target
        if penalty is not None:
            penalty = penalty.bind(x, weights)
            valid &= penalty._valid()
        root = None
        if target is not None:
            target = robust_variances(x, weights) if isinstance(target, str) else target
            sound = is_positive_definite(target)
            valid &= sound
            plain = 1 if target.ndim == 1 else linalg.identity(x)
            root = Root.of(jnp.where(sound, target, plain))
            penalty = penalty and whitened(penalty, root)

        if sample.center is None:
            # Measuring from a row keeps ties exact, and a large offset out of every sum.
            nearest = jnp.argmin(jnp.where(used, jnp.max(jnp.abs(x), axis=1), jnp.inf))
            origin, spanning = x[nearest], used & (jnp.arange(len(x)) != nearest)
        else:
            origin = jnp.broadcast_to(jnp.where(valid, sample.center, 0), (q,))
            spanning = used
        z = jnp.where(used[:, None], x - origin, 0)
        z = z if root is None else root.whiten(z)
        equivariant = penalty is None or penalty.scale_invariant
        unit = typical_length(z, weights) if equivariant else jnp.ones_like(weights[0])
        basis, route = None, request.route
        if route.rest if isinstance(route, FactorRoute) else reduce:
            basis, z = in_span(z, spanning)
        profile = request.loss._profile(q, jnp.iscomplexobj(x), x.dtype)
        model = Model(
            z,
            profile,
            penalty,
            route,
            request.limits,
            valid,
            2 * jnp.log(unit),
            request.centring,
            q,
        )
        return Workspace(model, weights, x, origin, root, basis)

    def frame(self, scatter: Array) -> Frame:
        """A matrix in the data's coordinates as a start for the solver."""
        frame = Frame.of(scatter)
        frame = frame if self.root is None else frame.coloured(self.root.inverted())
        return frame.scaled(-self.model.log_unit)

    @property
    def target_logdet(self) -> Array | float:
        return 0.0 if self.root is None else self.root.logdet

    def log_scale(self, estimate: Estimate) -> Array:
        """The log of the factor from the solver's scatter to the one that is reported."""
        model = self.model
        unimodular = -(estimate.solved.scatter.logdet + self.target_logdet) / model.q
        return jnp.where(model.is_shape(estimate.objective), unimodular, model.log_unit)

    def _restore(self, scatter: Scatter, centre: Array) -> tuple[Scatter, Array]:
        if self.basis is not None:
            scatter, centre = scatter.lifted(self.basis), self.basis @ centre[:-1]
        if self.root is not None:
            scatter, centre = scatter.coloured(self.root), self.root.colour(centre[None])[0]
        return scatter, self.origin + centre

    def result(self, estimate: Estimate) -> Fit:
        model, objective, outcome = self.model, estimate.objective, estimate.outcome
        log_scale = self.log_scale(estimate)
        scatter, location = self._restore(
            estimate.solved.scatter.scaled(log_scale), estimate.centre
        )
        excess = log_scale - model.log_unit
        counts = objective.rows.shares > 0
        logs = jnp.where(counts, estimate.solved.logs - excess, 0)
        robust = jnp.where(counts, objective.profile.psi(logs) * jnp.exp(-logs), 0)
        if model.centring == "pairs":
            robust = pairs.row_means(robust, objective.rows.shares, len(self.weights))
        history = outcome.history
        if history is not None:
            # The solver's unit shifts the objective by a constant.
            history = history._replace(
                value=history.value + model.q * model.log_unit + self.target_logdet
            )
        return Fit(
            _scatter=scatter,
            _log_calibration=log_calibration(model, self.weights, estimate) - excess,
            _location=location,
            _robust_weights=robust,
            alpha=objective.alpha,
            status=outcome.status,
            steps=outcome.steps,
            gradient_norm=outcome.gradient_norm,
            history=history,
        )
