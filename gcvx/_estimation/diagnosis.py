"""Finding why a fit failed, and what would work. This runs on the host, on concrete values only."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.autodiff import precise
from .._base.copies import first_copies
from .._base.frames import column_labels
from .._base.rank import numerical_rank
from .._base.status import FitError, Status
from .._base.summary import Levels
from .._base.trees import cast
from .._terms.function import FunctionTerm
from .._terms.loss import Loss
from .._terms.smoothness import has_jump, has_kink, has_spectral_kink
from .._terms.spectrum import SpectrumTerm
from .._terms.structure import FREE, Structure
from .._terms.targets import is_positive_definite, target_of
from .._terms.term import Term
from ..losses import Tyler
from .existence import alpha_bound
from .request import DEFAULT_PENALTY, Request, Sample, item
from .rule import rule_alpha


class Remedy(NamedTuple):
    """Advice, and the arguments of `fit` that following it would change."""

    text: str
    changes: dict[str, Any]


class Cause(NamedTuple):
    text: str
    remedies: tuple[Remedy, ...] = ()

    def error(self, prefix: str, status: Status) -> FitError:
        advice = " Or: ".join(f"{remedy.text}." for remedy in self.remedies)
        error = FitError(f"{prefix}{self.text} {advice}".rstrip(), status)
        error._cause = self  # type: ignore[attr-defined]
        return error


def column_names(x: Any) -> list[str] | None:
    columns = column_labels(x)
    return None if columns is None else [str(name) for name in columns]


def name_columns(indices: Any, names: list[str] | None) -> str:
    labels = [f"{j}" if names is None else f"{j} ({names[j]})" for j in indices]
    labels = labels if len(labels) <= 16 else [*labels[:12], f"and {len(labels) - 12} more"]
    return ("column " if len(labels) == 1 else "columns ") + ", ".join(labels)


def is_local(tree: Any) -> bool:
    """Whether this process can read every array."""
    arrays = [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)]
    return all(a.is_fully_addressable or a.is_fully_replicated for a in arrays)


def lacks_structure(structure: Structure) -> str:
    return (
        f"The penalty's `target` lacks the structure `{type(structure).__name__}`. Pass one that "
        'has it, or "auto", which is given it.'
    )


def invalid_input(request: Request | None, one: Sample) -> str:
    weights = np.ones(len(one.x)) if one.weights is None else one.weights
    if not (np.all(np.isfinite(weights) & (weights >= 0)) and np.any(weights > 0)):
        return "`weights` must be finite and non-negative, and not all zero."
    bad = ~np.isfinite(one.x) & (weights > 0)[:, None]
    if bad.any():
        row, column = np.argwhere(bad)[0]
        return (
            f"`x` has {bad.sum()} missing (NaN) or infinite entries, the first at row {row}, "
            f"column {column}. To drop those rows pass `weights=np.isfinite(x).all(axis=-1)`."
            + ' To use their other cells pass `missing="use"`.'
            * bool(np.isnan(one.x[bad]).any())
        )
    if not (np.isfinite(one.alpha) and one.alpha >= 0):
        return f"alpha must be finite and not negative, but is {one.alpha:g}."
    if request is None or (one.center is not None and not np.all(np.isfinite(one.center))):
        return "`center` has NaN or infinite entries. Pass finite ones, or estimate the centre."
    if one.init is not None and not is_positive_definite(jnp.asarray(one.init)):
        return "`init` is not a symmetric positive definite matrix. Leave it out for the default."
    targets = [request.target] + ([] if request.penalty is None else request.penalty._targets())
    for target in targets:
        given = target is not None and not isinstance(target, str)
        if given and not is_positive_definite(cast(target, one.x.dtype)):
            return (
                "The penalty's `target` is not symmetric positive definite. Pass such a matrix, "
                'positive variances, or "auto".'
            )
        if given and not (structure := request.route.structure)._holds(cast(target, one.x.dtype)):
            return lacks_structure(structure)
    return "A parameter of the loss or the penalty is out of range; see its docstring."


def _commonest_row(x: np.ndarray, weights: np.ndarray) -> float:
    """Its share of the weight."""
    return float(np.bincount(first_copies(x, weights > 0), weights).max() / weights.sum())


class _Facts:
    """What the causes and remedies of one problem are read from. A fold lacks `held_out` rows."""

    def __init__(self, request: Request, one: Sample, held_out: int) -> None:
        self.request, self.one, self.alpha = request, one, float(one.alpha)
        self.given = np.ones(len(one.x)) if one.weights is None else one.weights.astype(float)
        self.x, self.weights = x, weights = one.x[self.given > 0], self.given[self.given > 0]
        (rows, self.q), known = x.shape, one.center is not None
        self.n, self.real = rows - held_out, np.finfo(x.dtype).dtype
        self.spanned = int(
            numerical_rank(x - (one.center if known else x[np.abs(x).max(1).argmin()]))
        )
        free = max(min(self.spanned, self.n - (not known)), 0)
        self.structure = request.route.structure
        rank = self.structure._rank(jnp.asarray(free, self.real), self.q, np.iscomplexobj(x))
        self.rank = int(rank)
        self.profile = request.loss._profile(self.q, np.iscomplexobj(x), x.dtype)
        self.penalty = cast(request.penalty, x.dtype) if self.alpha > 0 else None
        self.bound = float(alpha_bound(self.profile, self.penalty, rank, self.q))
        # The largest share of one row, in the fold that makes it largest.
        at = weights @ np.all(x == one.center, axis=1) / weights.sum() if known else None
        self.equal = _commonest_row(x, weights) if at is None else at
        self.crowd = min(self.equal * rows / max(self.n, 1), 1) ** request.centring.variance_ratio

    def strong(self, penalty: Any) -> float:
        """An alpha that is ample even for rows near a line."""
        rule = float(rule_alpha(penalty, jnp.ones(2, self.real), self.q, self.x.dtype))
        return float(f"{rule:.2g}") if rule > 0 else 0.0

    @property
    def tyler(self) -> Remedy:
        """It has a minimiser whenever two rows differ."""
        alpha = self.strong(DEFAULT_PENALTY)
        text = "Use Tyler's loss, which leaves out rows at the centre, with the default penalty"
        changes = {"loss": Tyler(), "penalty": DEFAULT_PENALTY, "alpha": alpha}
        return Remedy(f"{text} and an alpha such as {alpha:g}", changes)

    @property
    def shrink(self) -> tuple[Remedy, ...]:
        """More shrinkage, or a penalty that is steeper than the present one."""
        plain = {"penalty": DEFAULT_PENALTY, "alpha": self.strong(DEFAULT_PENALTY)}
        if self.penalty is None:
            text = "Add a penalty: pass `alpha`, or let `gcvx.cross_validate` choose it"
            return (Remedy(text, plain),)
        one_row = float(alpha_bound(self.profile, self.penalty, jnp.ones((), self.real), self.q))
        more = max(10 * self.alpha, 2 * one_row, self.strong(self.penalty))
        found = [Remedy(f"Raise alpha, say to {more:.3g}", {"alpha": more})] * (more < np.inf)
        text = f"Use the default penalty, `Sphericity`, with an alpha such as {plain['alpha']:g}"
        return (*found, *[Remedy(text, plain)] * (one_row > 0))


def _impossible(facts: _Facts) -> Cause | None:
    """What no alpha can mend."""
    x, q, profile, centring = facts.x, facts.q, facts.profile, facts.request.centring
    if facts.spanned == 0 or (centring.estimated and facts.equal == 1):
        return Cause(
            f"All {len(x)} rows are equal, so there is no scatter to estimate. Check the input."
        )
    if facts.rank == 0:
        plain = "choose alpha yourself and call `fit`"
        return Cause(
            f"A fold keeps too few of the {len(x)} rows to have any "
            f"scatter. Pass more rows, or {plain}."
        )
    if profile.scale_invariant or (facts.penalty is not None and not facts.penalty.scale_invariant):
        return None
    room = 1 - q / float(profile.psi_limit)
    if room <= 0:
        text = f"No minimiser exists: the loss's psi must rise above q = {q}. For Huber, raise k."
        return Cause(text, (facts.tyler,))
    if facts.crowd < room * (1 - 1e-6) or centring.name == "mean":
        return None
    if centring.alternates:
        text = 'The likelihood with center="joint" is unbounded: S can collapse onto a row with'
    elif centring.estimated:
        text = "No minimiser exists if the centre sits on a row, or on equal rows, with"
    else:
        text = f"No minimiser exists: {facts.equal:.1%} of the rows equal `center`, which is"
    return Cause(
        f"{text} {facts.crowd:.1%} of the weight, where this loss allows under {room:.1%}.",
        (facts.tyler,),
    )


def _no_solution(facts: _Facts, names: list[str] | None) -> Cause:
    x, n, q, alpha, rank = facts.x, facts.n, facts.q, facts.alpha, facts.rank
    if facts.request.centring.estimated and facts.equal > 0.5 and len(x) > 2:
        return Cause(f"No minimiser exists: {facts.equal:.0%} of the rows are equal.", facts.shrink)
    if facts.structure != FREE and (alpha == 0 or alpha > facts.bound * (1 + 1e-6)):
        text = (
            f"No unique minimiser with the structure `{type(facts.structure).__name__}` exists at "
            f"alpha = {alpha:g}: the {n} rows are too few for it, or too many lie in a subspace, "
            "as when columns are constant or linearly dependent."
        )
        return Cause(text, facts.shrink)
    if alpha == 0 and n <= q:
        text = f"No unique minimiser exists with {n} rows, {q} columns (n <= q) and no penalty."
        return Cause(text, facts.shrink)
    if 0 < alpha <= facts.bound * (1 + 1e-6):
        text = (
            f"No minimiser exists at alpha = {alpha:g}: rows of rank {rank} in {q} columns need "
            f"alpha > {facts.bound:g} (`gcvx.min_alpha`)."
        )
        return Cause(text, facts.shrink)
    shares = Levels.of(x, facts.weights[:, None]).shares.max(axis=0).tolist() if n > 2 else []
    if tied := [j for j, share in enumerate(shares) if share > 0.5]:
        worst = [j for j in tied if shares[j] >= 1 - 1 / q] or [max(tied, key=shares.__getitem__)]
        text = (
            f"{name_columns(worst, names)} holds one value in {min(shares[j] for j in worst):.1%}"
        )
        # Dropping is enough only if the other columns are sound.
        enough = worst == tied and len(tied) < q and rank >= q - len(tied)
        drop = [Remedy("Drop it", {"x": np.delete(facts.one.x, worst, axis=1)})] * enough
        return Cause(f"No minimiser exists: {text} of the rows.", (*drop, *facts.shrink))
    if rank < q and alpha == 0:
        text = f"No minimiser exists: the {q} columns are linearly dependent, of rank {rank}."
        return Cause(text, facts.shrink)
    text = f"too many rows lie in a subspace, as far as {x.dtype} can tell."
    return Cause(f"No unique minimiser exists: {text}", facts.shrink)


def _ill_conditioned(facts: _Facts) -> Cause:
    text = f"The minimiser at alpha = {facts.alpha:g} is too ill-conditioned for {facts.x.dtype}."
    spreads = np.median(np.abs(facts.x - np.median(facts.x, axis=0)), axis=0)
    if not isinstance(facts.request.target, str) and spreads.max() > 100 * spreads.min() > 0:
        text += ' The columns differ in units, for which there is target="auto".'
    if facts.real == np.float32:
        text += " float64 reaches a million times as far."
    return Cause(text, facts.shrink)


def _own_parts(term: Term | None) -> list[Term]:
    """The parts that are made from a user's function."""
    if isinstance(term, FunctionTerm | SpectrumTerm):
        return [term]
    return [] if term is None else [own for part in term._parts() for own in _own_parts(part)]


def _lacks_derivatives(part: Term, x: np.ndarray) -> bool:
    """Whether H is not finite even at distinct eigenvalues near 1."""
    if isinstance(part, SpectrumTerm):
        return False
    factor = np.diag(np.linspace(0.9, 1.1, x.shape[1])).astype(x.dtype)
    return not np.isfinite(part.hessian(np.ones_like(factor), factor=factor))


def _is_kinked(part: Term, x: np.ndarray) -> bool:
    key, real = jax.random.key(0), np.finfo(x.dtype).dtype
    if isinstance(part, SpectrumTerm):
        return bool(has_spectral_kink(part, jax.random.normal(key, x.shape[1:], real)))
    # A kink may lie near the identity, or be in the units of the data.
    variances = target_of("diagonal", jnp.asarray(x), jnp.isfinite(x).astype(real))
    centres = (jnp.diag(v).astype(x.dtype) for v in (jnp.ones_like(variances), variances))
    return any(has_kink(part, centre, key) for centre in centres)


def _not_smooth(loss: Loss, parts: list[Term], x: np.ndarray) -> str:
    """What to say if the loss or a part of the penalty has a kink; else nothing."""
    profile = loss._profile(x.shape[1], np.iscomplexobj(x), x.dtype)
    if any(_is_kinked(part, x) for part in parts):
        name = "penalty"
    elif has_jump(lambda t: (profile.psi(t),) * 2, jnp.asarray(8, np.finfo(x.dtype).dtype)):
        name = "loss"
    else:
        return ""
    return (
        f" The {name} is not smooth: its gradient jumps, as that of an L1 norm or a maximum does, "
        "and the solvers stall there. Round off the kinks: write |t| as sqrt(t**2 + 1e-4), and a "
        "maximum as logsumexp(100 * t) / 100."
    )


@precise
def find_cause(
    request: Request, one: Sample, status: Status, names: list[str] | None, held_out: int = 0
) -> Cause:
    """Why one problem failed. A fold lacks `held_out` rows."""
    if status == Status.INVALID_INPUT:
        return Cause(invalid_input(request, one))
    limits = request.limits
    parts = _own_parts(cast(request.penalty, one.x.dtype)) if one.alpha > 0 else []
    if any(_lacks_derivatives(part, one.x) for part in parts):
        return Cause(
            "The derivatives of the penalty's function are not finite. Autodiff through `eigh` is "
            "NaN at repeated eigenvalues, as at A = 0: use the matrix functions of "
            "`gcvx.geometry`, and test it with `gcvx.check_derivatives`."
        )
    if status == Status.NOT_CONVEX:
        return Cause(
            "Negative curvature was met, so the loss or the penalty is not geodesically convex. "
            f"`gcvx.check_convexity` finds a witness.{_not_smooth(request.loss, parts, one.x)}"
        )
    if status == Status.MAX_STEPS and (kink := _not_smooth(request.loss, parts, one.x)):
        return Cause(f"The solver ran out of steps.{kink}")
    if status == Status.MAX_STEPS and (limits.max_steps or limits.tol is not None):
        remedy = Remedy("Leave `max_steps` and `tol` at None", {"max_steps": None, "tol": None})
        return Cause("The solver ran out of steps.", (remedy,))
    facts = _Facts(request, one, held_out)
    if (cause := _impossible(facts)) is not None:
        return cause
    if status == Status.MAX_STEPS:
        # The search for a kink can miss one.
        doubt = " or the penalty is not smooth" * bool(parts)
        text = f"The solver ran out of steps, as the problem is nearly singular{doubt}."
        return Cause(text, facts.shrink)
    return _no_solution(facts, names) if status == Status.NO_SOLUTION else _ill_conditioned(facts)


def locate(index: tuple[int, ...], failed: np.ndarray) -> str:
    """A prefix that names the item of a batch."""
    if not index:
        return ""
    label = index[0] if len(index) == 1 else index
    return f"{failed.sum()} of {failed.size} problems failed; the first is item {label}. "


def raise_on_failure(
    request: Any,
    sample: Sample,
    status: Any,
    alpha_axes: int,
    names: list[str] | None,
    cause: Callable[..., Cause] = find_cause,
) -> None:
    if not is_local(status) or not (failed := np.asarray(status) != Status.CONVERGED).any():
        return
    index = tuple(int(i) for i in np.argwhere(failed)[0])
    code = Status(int(np.asarray(status)[index]))
    if not is_local(sample):
        raise FitError(locate(index, failed) + f"The status is {code.name}.", code)
    one = item(sample, index[: len(index) - alpha_axes], alpha_axes)
    if alpha_axes:
        one = one._replace(alpha=one.alpha[index[-1]])
    raise cause(request, one, code, names).error(locate(index, failed), code)
