"""`gcvx fit`: from a file to a covariance matrix."""

import argparse
import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import gcvx
from gcvx._names import loss_from_name, penalty_from_name
from gcvx._validation.scheme import Reason, Scheme, validate_affordably
from gcvx.cli import _report
from gcvx.cli._cache import repairing
from gcvx.cli._errors import count, numbered
from gcvx.cli._messages import labelled, say, say_notes, translate
from gcvx.cli._picture import check_picture, write_picture
from gcvx.cli._read import Table, read_table
from gcvx.cli._read_flags import read_options
from gcvx.cli._write import check_output, write_covariance

BLOCKS = 5
# The operations that exact leave-one-out may take, and those from which a note announces it.
_BUDGET, _NOTICEABLE = 3e11, 2e10


def run(args: argparse.Namespace) -> None:
    """Check all that can be checked, and only then fit, write and print."""
    args.method = args.method or ("penalised" if _penalised_flags(args) else "adaptive")
    model = _model(args)
    if args.output is not None:
        check_output(args.output, sources=[args.file])
    if args.plot is not None:
        check_picture(args.plot, sources=[args.file])
    table = read_table(args.file, keep_missing=args.missing == "use", **read_options(args))
    say_notes(table)
    q = len(table.columns)
    if isinstance(args.center, list) and len(args.center) not in (1, q):
        raise ValueError(
            f"--center has {len(args.center)} numbers but the table has {count(q, 'column')}; "
            "give one number, or one per column"
        )

    cv, scheme = None, None
    with reworded(table):
        if args.method == "adaptive":
            fit = gcvx.estimate(labelled(table), **model)
        elif args.alpha is None:
            cv, scheme = _cross_validate(args, table, model)
            fit = cv.fit
        else:
            model |= {"alpha": args.alpha} if args.alpha else {"penalty": None}
            fit = gcvx.fit(labelled(table), **model)
    note_trimmed(table, fit)
    covariance = np.asarray(fit.covariance)
    if not (np.isfinite(covariance).all() and (covariance.diagonal().real > 0).all()):
        raise ValueError("the covariance is beyond the range of float64; change the data's units")

    if args.output is not None:
        write_covariance(args.output, covariance, table.columns, sources=[args.file])
        say("note", f"Wrote the covariance to {args.output}.")
    if args.plot is not None:
        write_picture(args.plot, table, fit, cv, sources=[args.file])
        say("note", f"Wrote the picture to {args.plot}.")
    if args.json:
        print(_report.as_json(table, fit, covariance, cv))
    else:
        print(_report.as_text(table, fit, covariance, cv, scheme))


def note_trimmed(table: Table, fit: gcvx.Fit, about: Callable[[str], str] = str) -> None:
    left_out = ~np.asarray(fit.kept)
    if rows := np.array(table.rows)[left_out].tolist():
        places = numbered(table.unit, rows)
        say("note", about(f"Trimmed {count(len(rows), 'row')} from the fit: {places}."))


def _penalised_flags(args: argparse.Namespace) -> list[str]:
    """The flags given that only the penalised method takes."""
    names = ["loss", "penalty", "target", "alpha", "alphas", "folds"]
    given = [name for name in names if getattr(args, name) is not None]
    return given + ["center"] * isinstance(args.center, str) + ["approximate"] * args.approximate


def _model(args: argparse.Namespace) -> dict[str, Any]:
    rows = {"trim": args.trim, "missing": args.missing}
    center = np.squeeze(args.center) if isinstance(args.center, list) else args.center
    if args.method == "adaptive":
        if given := _penalised_flags(args):
            but = ", or give a known centre" * (given[0] == "center")
            raise ValueError(f"--method adaptive has no --{given[0]} to choose; leave it out{but}")
        return rows | {"center": center}
    if args.missing == "use" and (args.approximate or args.folds == "loo"):
        raise ValueError("--missing use does not work with leave-one-out; give --folds a number")
    if args.alpha is not None and (args.alphas or args.folds or args.approximate):
        raise ValueError(
            "--alpha skips cross-validation; leave out either it, or --alphas, --folds and "
            "--approximate"
        )
    if args.approximate and args.folds not in (None, "loo"):
        raise ValueError("--approximate is a kind of leave-one-out; leave out either it or --folds")
    try:
        loss = loss_from_name("tyler" if args.loss is None else args.loss)
    except ValueError as error:
        raise ValueError(f"--loss: {str(error).replace('`', '')}") from None
    penalty = penalty_from_name(args.penalty or "sphericity", args.target or "auto")
    return rows | {
        "loss": loss,
        "penalty": penalty,
        "center": "spatial_median" if center is None else center,
    }


def _cross_validate(
    args: argparse.Namespace, table: Table, model: dict[str, Any]
) -> tuple[gcvx.CrossValidation, Scheme]:
    def call(scheme: Scheme) -> tuple[gcvx.CrossValidation, Scheme]:
        options = model | scheme._asdict() | {"alphas": args.alphas}
        return gcvx.cross_validate(labelled(table), **options), scheme

    if args.folds is not None or args.approximate:
        return call(Scheme(args.folds or "loo", args.approximate))
    n, q = table.values.shape
    if args.missing == "use":
        return call(Scheme(min(BLOCKS, max(n, 2))))
    options, size = model | {"alphas": args.alphas}, f"{n} rows and {count(q, 'column')}"

    def tell(scheme: Scheme, reason: Reason) -> None:
        if reason == "leverage":
            say("note", f"A row has too much leverage for that, so starting again with {scheme}.")
        elif scheme != Scheme("loo"):
            why = f"exact leave-one-out is slow for {size}"
            why = "the rows are autocorrelated" if reason == "autocorrelation" else why
            say("note", f"Cross-validating by {scheme}, as {why}; --folds overrides this.")
        elif gcvx.explain(table.values, **options).operations > _NOTICEABLE:
            say("note", f"Cross-validating {size} by exact leave-one-out; --folds overrides this.")

    return validate_affordably(labelled(table), _BUDGET, BLOCKS, tell, **options)


@contextlib.contextmanager
def reworded(table: Table, about: Callable[[str], str] = str) -> Iterator[None]:
    """Put the library's warnings and errors in the command line's terms, and through `about`."""

    def wording(message: object) -> str:
        text = translate(message, table)
        return about(text.replace("--lines", "--fields") if table.unit == "field" else text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", gcvx.FitWarning)
        warnings.showwarning = repairing(lambda message: say("warning", wording(message)))
        try:
            yield
        except ValueError as error:
            raise ValueError(wording(error)) from None
