"""`cross_validate` and `explain`: their arguments, and what they tell the user."""

import contextlib
import dataclasses
import inspect
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Inexact

from .._base.labels import aligned, labels_of
from .._base.status import Status
from .._base.trees import is_concrete, replaced
from .._drivers.fit import check_alphas
from .._drivers.plan import make_request, operations
from .._drivers.rows import RowOptions
from .._drivers.samples import for_each
from .._estimation import diagnosis, gap_notes, hazards
from .._estimation.gap_notes import flagged_columns
from .._estimation.request import (
    DEFAULT_PENALTY,
    Request,
    Sample,
    batch_shape,
    check_data,
    check_limits,
    check_sample,
    check_terms,
    fit_bytes,
    item,
)
from .._folds.folds import check_folds
from .._folds.route import Validation
from .._run.padding import may_pad, resized
from .._run.progress import bar
from .._run.resources import check_resources
from .._terms.loss import Loss
from .._terms.term import Term
from ..losses import Tyler
from ..solvers import Solver
from . import search
from .engine import validate_one
from .result import CrossValidation, beside_best, warn_if_by_rule

_LONG = 60  # seconds, beyond which a call says so first
_CALL = 0.01  # seconds that any call spends between its stages


@dataclasses.dataclass(frozen=True)
class Explanation:
    """What `explain` returns. `operations`, `seconds` and `bytes` are rough, for the whole call."""

    problem: str
    route: str
    fold_route: str
    operations: float
    bytes: float
    seconds: float

    def __repr__(self) -> str:
        return (
            f"{self.problem}\n  full sample: {self.route}\n  folds: {self.fold_route}\n"
            f"  time: about {float(f'{self.seconds:.1g}'):g} s on two CPU cores "
            f"({self.operations:.1g} operations), after compiling\n"
            f"  memory: about {max(self.bytes / 1e6, 1):,.0f} MB"
        )


def _slowing(request: Request, sample: Sample) -> float:
    """The factor on the steps of a solver that converges linearly.

    H's condition number is about 1 + q / (n - q), or 1 + the rule's alpha over alpha if less.
    """
    solver, (n, q) = getattr(request.route, "solver", None), sample.x.shape[-2:]
    if solver is None or request.penalty is None:
        return 1.0
    ratios: Any = 2.0  # the search stays near the best alpha
    if isinstance(sample.alpha, np.ndarray):
        rule = 1.5 * q / (n - 1) * (q if request.penalty.scale_invariant else 1)
        ratios = rule / np.fmax(sample.alpha, rule / 1e3)
    return float(np.mean((1 + np.minimum(ratios, q / max(n - q, 1e-3))) ** solver._slowing))


def _explanation(request: Request, sample: Sample, options: RowOptions) -> Explanation:
    (n, q), dtype, (split, *_, folds) = sample.x.shape[-2:], sample.x.dtype, request.validation
    items, count, is_complex = (
        math.prod(batch_shape(sample, 1)),
        split.number or n,
        dtype.kind == "c",
    )
    alphas = search.COUNT if sample.alpha is None else sample.alpha.shape[-1]
    total = items * operations(request, sample.x, alphas) * _slowing(request, sample)
    one = fit_bytes(request.route, request.centring, n, q, dtype)
    memory = one * min(items * count, request.resources.width(one / 3))
    memory += dtype.itemsize * (folds.numbers(n, q, is_complex) + items * n * (4 * q + 3 * alphas))
    scheme = "leave-one-out" if split.leave_one_out else f"{count} folds"
    return Explanation(
        f"{f'{items:,} problems of ' * (items > 1)}{n:,} rows x {q:,} columns, {dtype}, centre "
        f"{request.centring.name}: {scheme} at {alphas} alphas"
        + ", after trimming"
        * (options.trim is not None),
        "EM over the gaps, with steps of the " * options.has_gaps + request.route.name,
        folds.name + f", by {folds.route.name}" * (folds.route != request.route),
        total,
        memory,
        _CALL + total / folds.rate + items * alphas * (count + 1) * folds.overhead,
    )


def _request(
    *, x: Any, penalty: Any, alphas: Any, score: Any, criterion: str, solver: Any, **options: Any
) -> tuple[Request, Sample, RowOptions, int]:
    """From the arguments of `cross_validate`; with the padded number of rows."""
    rows = check_data(x)
    changes = RowOptions.of(rows, options["trim"], options["missing"], options["structure"])
    if changes.takes_gaps and (isinstance(options["folds"], str) or options["approximate"]):
        raise ValueError(
            '`missing="use"` does not work with leave-one-out. Pass a number of folds, such as '
            "`folds=5`."
        )
    if penalty is None:
        raise ValueError(
            "`cross_validate` needs a penalty. For an unpenalised estimate call `fit`."
        )
    if criterion not in ("sum", "median"):
        raise ValueError(f'`criterion` must be "sum" or "median", not {criterion!r}.')
    given = None if alphas is None else check_alphas(alphas, rows)
    sample, centring = check_sample(x, rows, options["weights"], options["center"], given)
    split, labels = check_folds(
        aligned(options["folds"], labels_of(x, "index"), "folds"),
        options["n_folds"],
        rows.shape[-2],
    )
    sample, score = sample._replace(labels=labels), score and check_terms(score, None, rows)[0]
    limits = check_limits(options["tol"], options["max_steps"], solver)
    resources = check_resources(options["memory"], options["mesh"])
    validation = Validation(split, score, criterion, bool(options["approximate"]))
    more = options["structure"], changes.has_gaps, validation
    request, length = make_request(
        x, sample, centring, options["loss"], penalty, solver, limits, resources, *more
    )
    return request, sample, changes, length


def _raise_on_failure(request: Request, sample: Sample, cv: CrossValidation, names: Any) -> None:
    status, (split, *_, folds) = np.asarray(cv.status), request.validation
    failed = np.all(status != Status.CONVERGED, axis=-1)
    if not failed.any():
        return
    index = tuple(int(i) for i in np.argwhere(failed)[0])
    alphas = np.asarray(cv.alphas)[index]
    code = Status(int(status[index][np.argmax(alphas)]))
    cause = diagnosis.Cause(f"The status is {code.name}.")
    if folds.approximate and code == Status.MAX_STEPS:
        remedy = diagnosis.Remedy("Pass `approximate=False`", {"approximate": False})
        cause = diagnosis.Cause("A row has too much leverage for one Newton step.", (remedy,))
    elif diagnosis.is_local(sample):
        one = item(sample, index, 1)._replace(alpha=alphas[np.argmax(alphas)])
        used = np.ones(len(one.x), bool) if one.weights is None else one.weights > 0
        held_out = -(-int(used.sum()) // (split.number or len(used)))
        if one.labels is not None:
            held_out = int(np.bincount(one.labels, used).max())
        cause = diagnosis.find_cause(request, one, code, names, held_out)
    lead = "" if code == Status.INVALID_INPUT else "Every alpha failed in some fold. "
    raise cause.error(diagnosis.locate(index, failed) + lead, code)


def _warn_of_choice(request: Request, sample: Sample, cv: CrossValidation, names: Any) -> None:
    alphas, status, say = np.asarray(cv.alphas), np.asarray(cv.status), hazards.warn
    if sample.alpha is not None and sample.alpha.shape[-1] > 1 and np.any(np.asarray(cv.at_edge)):
        say(
            "The best alpha lies at the edge of `alphas`, so a better one may lie beyond. Extend "
            "the grid, or leave `alphas` at None."
        )
    warn_if_by_rule(cv)
    beside = beside_best(cv)
    # The search's own alphas repeat only where rounding keeps it from going lower.
    stuck = (np.asarray(cv.alpha) == alphas[..., 0]) & np.any(np.diff(alphas) == 0, axis=-1)
    if np.any(beside & (status == Status.ILL_CONDITIONED)) or (
        sample.alpha is None and stuck.any()
    ):
        guarded = sample.alpha is None and request.route.structure._is_dense
        unguarded = (
            " If some are constant or exactly dependent, as in average-referenced EEG, the scores "
            "reward a variance of zero: drop those columns, or one channel."
        )
        say(
            f"The scores were still improving where {sample.x.dtype} ran out of digits, so that "
            'limit set alpha. If the columns differ in units, pass target="auto" to the '
            "penalty."
            + " Or work in float64." * (alphas.dtype == np.float32)
            + unguarded * (not guarded)
        )
    if request.validation.folds.approximate and np.any(beside & (status == Status.MAX_STEPS)):
        say(
            "One Newton step could not be trusted at the next smaller alpha, which may be better. "
            "Pass `approximate=False`, or a number of `folds`."
        )
    if (columns := np.asarray(cv.ignored_columns)).any():
        say(
            "Left out of the choice of alpha, as constant in most rows: "
            f"{flagged_columns(columns, names)}. The fit still covers all columns."
        )
    if count := int(np.max(np.asarray(cv.ignored_directions))):
        which = flagged_columns(np.asarray(cv.dependent_columns), names)
        say(
            f"Left out of the choice of alpha: {count} direction{'s' * (count > 1)} of exact "
            f"linear dependence among {which}. The fit still covers all columns."
        )


def _warn(request: Request, sample: Sample, cv: CrossValidation, names: Any) -> None:
    """About a result that stands."""
    _warn_of_choice(request, sample, cv, names)
    if request.gaps is not None:
        return
    n, q = sample.x.shape[-2:]
    advice = " Copies favour a small alpha unless `folds` or `alphas=None` keeps them together."
    apart = sample.alpha is not None and request.validation.split.leave_one_out
    repeats = (2 if n <= q + 1 else 3, advice) if apart else ()
    hazards.warn_of_hazards(request, sample, cv.fit, names, *repeats)


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds > 5400 else (60, "min") if seconds > 90 else (1, "s")
    return f"{max(float(f'{seconds / size:.1g}'), 1):g} {unit}"


def _warn_of_length(seconds: float, arguments: dict[str, Any]) -> None:
    changes: dict[str, dict[str, Any]] = {
        "approximate=True": {"approximate": True},
        "folds=5": {"folds": 5, "n_folds": None, "approximate": False},
    }
    offers = []
    for text, change in changes.items():
        with contextlib.suppress(ValueError):  # if it does not apply
            other = _explanation(*_request(**arguments | change)[:3]).seconds
            if other < seconds / 2:
                offers.append(f"`{text}` would take about {_duration(other)}")
    hazards.warn(
        f"This cross-validation will take about {_duration(seconds)} on two CPU cores. "
        + ("; ".join(offers) or "Fewer `alphas` would be quicker")
        + "."
    )


def cross_validate(
    x: Inexact[ArrayLike, "... n q"],
    loss: Loss = Tyler(),
    penalty: Term = DEFAULT_PENALTY,
    alphas: ArrayLike | None = None,
    *,
    folds: str | int | ArrayLike = "loo",
    n_folds: int | None = None,
    score: Loss | None = None,
    criterion: str = "sum",
    approximate: bool = False,
    center: ArrayLike | str = "spatial_median",
    weights: ArrayLike | None = None,
    trim: float = 0.0,
    missing: str = "raise",
    structure: Any = None,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    mesh: Mesh | None = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Choose alpha by held-out scores. Under `jit` or `vmap` it is one computation.

    An estimated centre is estimated again inside every fold. Parameters not listed here are those
    of `fit`.

    Parameters
    ----------
    alphas : array of shape (..., A), optional
        With these and the default score, `scores` is the paper's CV(alpha). By default 18 alphas
        are found from the data, closing in on the minimum; equal rows are then held out together,
        and degenerate columns are left out of the scores.
    folds : "loo", int or integer array of shape (..., n)
        Leave-one-out, a number of contiguous blocks of the rows of positive weight, or labels.
    n_folds : int, optional
        For traced labels, which must lie in `range(n_folds)`.
    score : Loss, optional
        The loss that scores held-out rows; by default the fitted one. If it looks at scale and the
        fitted loss does not, it scores each fold's `covariance`.
    criterion : "sum" or "median"
        How the rows' scores are combined, each counting by its weight.
    approximate : bool
        Whether to replace each leave-one-out fit by one Newton step. It needs n > q + 1, or a
        concave loss and a ridge penalty. An alpha at which the step cannot be trusted gets the
        status `MAX_STEPS`.
    trim, missing
        The rows are trimmed once, and those kept are cross-validated. `missing="use"` needs a
        number of `folds`.
    mesh : jax.sharding.Mesh, optional
        Devices to spread the batch over or, with no batch, the folds.
    progress : bool, optional
        Whether to show a bar, outside `jit`. By default long calls do, in a terminal or notebook.
    """
    cv, warn = _validate(dict(locals()))
    warn()
    return cv


def _arguments(*args: Any, **options: Any) -> dict[str, Any]:
    bound = inspect.signature(cross_validate).bind(*args, **options)
    bound.apply_defaults()
    return bound.arguments


def attempt(*args: Any, **options: Any) -> tuple[CrossValidation, Callable[[], None]]:
    """`cross_validate`, and a function that gives its warnings, for a caller who may discard it."""
    return _validate(_arguments(*args, **options))


def _validate(arguments: dict[str, Any]) -> tuple[CrossValidation, Callable[[], None]]:
    x, mesh, progress, throw = (arguments[name] for name in ("x", "mesh", "progress", "throw"))
    request, given, options, rows = _request(**arguments)
    sample = options.before(given)
    seconds = _explanation(request, sample, options).seconds
    if seconds > _LONG and request.resources.on_cpu:
        _warn_of_length(seconds, arguments)
    if progress is None:
        watched = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
        progress = watched and seconds > 5
    count = search.COUNT if sample.alpha is None else sample.alpha.shape[-1]
    show = progress and mesh is None and may_pad(request, sample)
    with bar(count * math.prod(batch_shape(sample, 1)), bool(show)):
        cv = for_each(validate_one, request, sample, rows, 1)
    n = sample.x.shape[-2]
    cv = replaced(cv, row_scores=resized(cv.row_scores, n), fit=cv.fit._cut(n))
    names, known = diagnosis.column_names(x), is_concrete(cv) and diagnosis.is_local(cv)
    if known and request.gaps is not None:
        largest = sample._replace(alpha=np.max(np.asarray(cv.alphas), axis=-1))
        gap_notes.report(request, largest, cv.fit, 0, names, throw)
    elif known and throw:
        _raise_on_failure(request, sample, cv, names)
    result = replaced(cv, fit=options.after(cv.fit, given)._labelled(x))
    return result, lambda: _warn(request, sample, cv, names) if known else None


def explain(x: Inexact[ArrayLike, "... n q"], *args: Any, **options: Any) -> Explanation:
    """The plan of `cross_validate` for the same arguments. Nothing is computed or compiled.

    Returns
    -------
    Explanation
        It prints the routes, with rough time and memory. Its members are `route`, `fold_route`,
        `operations`, `seconds` and `bytes`. They leave out the cost of trimming.
    """
    return _explanation(*_request(**_arguments(x, *args, **options))[:3])
