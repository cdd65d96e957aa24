"""`fit` and `path`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Inexact

from .._base import inputs
from .._base.autodiff import shield
from .._base.labels import aligned, labels_of
from .._base.status import has_value
from .._base.trees import is_concrete, replaced
from .._estimation import diagnosis, gap_notes, hazards
from .._estimation.model import Solution
from .._estimation.problem import Problem
from .._estimation.request import (
    DEFAULT_PENALTY,
    Request,
    Sample,
    batch_shape,
    check_data,
    check_limits,
    check_penalty,
    check_sample,
    real_array,
)
from .._estimation.result import Fit
from .._run.resources import check_resources
from .._run.stages import stacked, stage
from .._terms.loss import Loss
from .._terms.structure import Structure
from .._terms.term import Term
from ..losses import Tyler
from ..solvers import Solver
from . import scan
from .plan import make_request
from .rows import RowOptions, automatic_alpha
from .samples import for_each, problem_of


def fit_one(request: Request, sample: Sample) -> Fit:
    problem = problem_of(request, sample)
    if sample.init is None:
        start = problem.start(sample.alpha)
    else:
        problem, start = problem.started_at(sample.init)
    return problem.finish(sample.alpha, problem.solve(sample.alpha, start))


def finished(problem: Problem, alpha: Array, solution: Solution) -> Fit:
    """One of several fits, whose failure must not reach the derivatives of the others."""
    return shield(lambda a: a[0].finish(*a[1:]), (problem, alpha, solution), lambda f: f.converged)


def _shielded_fit(request: Request, sample: Sample) -> Fit:
    return shield(lambda args: fit_one(*args), (request, sample), lambda found: found.converged)


@stage
def _in_order(fits: Any, grid: scan.Grid) -> Fit:
    return jax.tree.map(lambda a: a[grid.ranks(a)], stacked(fits))


def path_one(request: Request, sample: Sample) -> Fit:
    def run(args: tuple[Request, Sample]) -> Fit:
        problem, grid = problem_of(*args), scan.grid(args[1].alpha)

        def visit(grid: scan.Grid, solution: Solution) -> tuple[scan.Grid, Fit]:
            return grid.after(None), finished(problem, grid.alpha, solution)

        return _in_order(scan.scan_alphas(problem, grid, visit), grid)

    return shield(run, (request, sample), lambda found: jnp.any(found.converged))


def _run(
    request: Request, sample: Sample, rows: int, alpha_axes: int, throw: bool, names: Any
) -> Fit:
    one = path_one if alpha_axes else _shielded_fit
    if not batch_shape(sample, alpha_axes):
        # There is nothing to spread, and rows that are sharded stay so.
        request = replaced(request, resources=request.resources._replace(mesh=None))
    result = for_each(one, request, sample, rows, alpha_axes)._cut(sample.x.shape[-2])
    if is_concrete(result) and request.gaps is not None:
        gap_notes.report(request, sample, result, alpha_axes, names, throw)
    elif is_concrete(result):
        if throw:
            diagnosis.raise_on_failure(request, sample, result.status, alpha_axes, names)
        if diagnosis.is_local(result) and np.any(has_value(np.asarray(result.status))):
            hazards.warn_of_hazards(request, sample, None if alpha_axes else result, names)
    return result


def check_alphas(alphas: Any, x: Array) -> Any:
    alphas = real_array(alphas, "alphas", x)
    if alphas.ndim == 0 or alphas.size == 0:
        raise ValueError(f"`alphas` must list at least one value, but has shape {alphas.shape}.")
    return alphas


def fit(
    x: Inexact[ArrayLike, "... n q"],
    loss: Loss = Tyler(),
    penalty: Term | None = None,
    alpha: ArrayLike | str | None = None,
    *,
    center: ArrayLike | str = "spatial_median",
    weights: ArrayLike | None = None,
    trim: float = 0.0,
    missing: str = "raise",
    structure: Structure | None = None,
    solver: Solver | None = None,
    init: ArrayLike | Fit | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    mesh: Mesh | None = None,
    memory: float | None = None,
) -> Fit:
    """Minimise the mean of rho(x^H S^-1 x) + log det S + alpha * penalty(S).

    Parameters
    ----------
    x : array of shape (..., n, q)
        Real or complex rows. Leading axes are independent problems, against which `alpha`,
        `center`, `weights` and `init` broadcast.
    loss : Loss
    penalty : Term, optional
        `Sphericity(target="auto")` if only `alpha` is given; with neither, the fit is unpenalised.
    alpha : float or "auto", optional
        The penalty's weight. "auto" is 1.5 q / ((n - 1) h) for each problem's own live rows, where
        h is the penalty's curvature at its target. `cross_validate` chooses a better one.
    center : vector, scalar, "spatial_median", "soft_median", "mean", "joint" or "pairs"
    weights : array of shape (..., n), optional
        0 deletes the row, even one of NaN. Whole numbers are counts of repeated observations. Any
        other weights are relative, and their scale changes nothing.
    trim : float
        The largest share of the rows, below 0.5, that may be outliers of any kind. Rows that prove
        ordinary are taken back, and derivatives hold `Fit.kept` fixed.
    missing : "raise" or "use"
        With "use", NaN and masked cells are unobserved, and the rest of their row counts.
    structure : Structure, optional
        One of `gcvx.structures`, to which the scatter is confined.
    solver : Solver, optional
        By default the fastest that applies.
    init : matrix or Fit, optional
        Where to start. It selects a route that works with q x q matrices.
    tol : float, optional
        The bound on the Frobenius norm of G. By default 1e-8 in float64 and 1e-4 in float32, or 8
        times the rounding error in G's terms where that is larger.
    max_steps : int, optional
    throw : bool
        Whether a failure on concrete values raises `FitError`. Otherwise only `status` says so.
    history : bool
        Whether to record each step in `Fit.history`.
    mesh : jax.sharding.Mesh, optional
        Devices to spread the batch over.
    memory : float, optional
        Bytes of working memory to plan for on each device; 1 GiB by default.
    """
    rows = check_data(x)
    penalty = check_penalty(penalty, alpha)
    if (by_rule := isinstance(alpha, str)) and alpha != "auto":
        raise TypeError(f'`alpha` must be a number or "auto", not {alpha!r}.')
    alpha = real_array(1.0 if by_rule else 0.0 if alpha is None else alpha, "alpha", rows)
    options = RowOptions.of(rows, trim, missing, structure)
    sample, centring = check_sample(x, rows, weights, center, alpha)
    if init is not None:
        init = (
            init.scatter
            if isinstance(init, Fit)
            else aligned(init, labels_of(x, "columns"), "init")
        )
        start = inputs.as_square(init, "init")
        if start.shape[-1] != rows.shape[-1]:
            raise ValueError(
                f"`init` has shape {start.shape}, but `x` has {rows.shape[-1]} columns."
            )
        if jnp.iscomplexobj(start) and not jnp.iscomplexobj(rows):
            raise TypeError("`init` is complex but `x` is real. Pass its real part.")
        sample = sample._replace(init=start.astype(rows.dtype))
    limits = check_limits(tol, max_steps, solver, history)
    resources = check_resources(memory, mesh)
    request, length = make_request(
        x, sample, centring, loss, penalty, solver, limits, resources, structure, options.has_gaps
    )
    kept = options.before(sample)
    kept = kept._replace(alpha=automatic_alpha(request, kept)) if by_rule else kept
    return options.after(
        _run(request, kept, length, 0, throw, diagnosis.column_names(x)), sample
    )._labelled(x)


def path(
    x: Inexact[ArrayLike, "... n q"],
    loss: Loss = Tyler(),
    penalty: Term = DEFAULT_PENALTY,
    alphas: ArrayLike | None = None,
    *,
    center: ArrayLike | str = "spatial_median",
    weights: ArrayLike | None = None,
    trim: float = 0.0,
    missing: str = "raise",
    structure: Structure | None = None,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    memory: float | None = None,
) -> Fit:
    """Fit at each of `alphas`, with warm starts.

    The result has an alpha axis after the batch axes, in the order given. The other parameters are
    those of `fit`.
    """
    rows = check_data(x)
    if alphas is None or penalty is None:
        raise ValueError("`path` needs a penalty and `alphas`, such as those of `cross_validate`.")
    sample, centring = check_sample(x, rows, weights, center, check_alphas(alphas, rows))
    limits, resources = check_limits(tol, max_steps, solver), check_resources(memory, mesh)
    options = RowOptions.of(rows, trim, missing, structure)
    request, length = make_request(
        x, sample, centring, loss, penalty, solver, limits, resources, structure, options.has_gaps
    )
    kept = options.before(sample)
    found = _run(request, kept, length, 1, throw, diagnosis.column_names(x))
    return options.after(found, sample, 1)._labelled(x)
