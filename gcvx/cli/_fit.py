"""`gcvx fit`: from a file to a covariance matrix."""

import argparse
import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import gcvx
from gcvx._names import loss_from_name, penalty_from_name
from gcvx.cli import _report
from gcvx.cli._cache import repairing
from gcvx.cli._errors import count, quote
from gcvx.cli._messages import labelled, say, translate
from gcvx.cli._picture import check_picture, write_picture
from gcvx.cli._read import Table, read_table
from gcvx.cli._read_flags import read_options
from gcvx.cli._scheme import BLOCKS, Scheme, affordable
from gcvx.cli._write import check_output, write_covariance


def run(args: argparse.Namespace) -> None:
    """Check all that can be checked, and only then fit, write and print."""
    model = _model(args)
    if args.output is not None:
        check_output(args.output, source=args.file)
    if args.plot is not None:
        check_picture(args.plot, source=args.file)
    table = read_table(args.file, **read_options(args))
    for note in table.notes:
        say("note", note)
    q = len(table.columns)
    if not isinstance(args.center, str) and len(args.center) not in (1, q):
        raise ValueError(
            f"--center has {len(args.center)} numbers but the table has {count(q, 'column')}; "
            "give one number, or one per column"
        )
    if args.target == "identity" and args.alpha != 0:
        _note_units(table)

    cv, scheme = None, None
    with _reworded(table):
        if args.alpha is None:
            cv, scheme = _cross_validate(args, table, model)
            fit = cv.fit
        else:
            model |= {"alpha": args.alpha} if args.alpha else {"penalty": None}
            fit = gcvx.fit(labelled(table), **model)
    covariance = np.asarray(fit.covariance)
    if not (np.isfinite(covariance).all() and (covariance.diagonal().real > 0).all()):
        raise ValueError("the covariance is beyond the range of float64; change the data's units")

    if args.output is not None:
        write_covariance(args.output, covariance, table.columns, source=args.file)
        say("note", f"Wrote the covariance to {args.output}.")
    if args.plot is not None:
        write_picture(args.plot, table, fit, cv, source=args.file)
        say("note", f"Wrote the picture to {args.plot}.")
    if args.json:
        print(_report.as_json(table, fit, covariance, cv))
    else:
        print(_report.as_text(table, fit, covariance, cv, scheme))


def _model(args: argparse.Namespace) -> dict[str, Any]:
    if args.alpha is not None and (args.alphas or args.folds or args.approximate):
        raise ValueError(
            "--alpha skips cross-validation; leave out either it, or --alphas, --folds and "
            "--approximate"
        )
    if args.approximate and args.folds not in (None, "loo"):
        raise ValueError("--approximate is a kind of leave-one-out; leave out either it or --folds")
    try:
        loss = loss_from_name(args.loss)
    except ValueError as error:
        raise ValueError(f"--loss: {str(error).replace('`', '')}") from None
    penalty = penalty_from_name(args.penalty, "diagonal" if args.target == "diagonal" else None)
    known = not isinstance(args.center, str)
    center = np.squeeze(args.center) if known else args.center
    return {"loss": loss, "penalty": penalty, "center": center}


def _note_units(table: Table) -> None:
    values = table.values.real
    spreads = np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    low, high = np.where(spreads > 0, spreads, np.inf).argmin(), spreads.argmax()
    if spreads[high] > 100 * spreads[low] > 0:
        say(
            "note",
            f"{quote(table.columns[high])} varies over 100 times as much as "
            f"{quote(table.columns[low])}; if their units differ, use --target diagonal.",
        )


def _cross_validate(
    args: argparse.Namespace, table: Table, model: dict[str, Any]
) -> tuple[gcvx.CrossValidation, Scheme]:
    def call(scheme: Scheme) -> tuple[gcvx.CrossValidation, Scheme]:
        options = model | scheme._asdict() | {"alphas": args.alphas}
        return gcvx.cross_validate(labelled(table), **options), scheme

    if args.folds is not None or args.approximate:
        return call(Scheme(args.folds or "loo", args.approximate))
    n, q = table.values.shape
    scheme = affordable(n, q, args.center, np.iscomplexobj(table.values))
    if scheme != Scheme("loo"):
        say(
            "note",
            f"Cross-validating by {scheme}, as exact leave-one-out is slow for {n} rows and "
            f"{count(q, 'column')}; --folds overrides this.",
        )
    try:
        cv, _ = call(scheme)
        # The alphas that the approximation cannot reach may well include the best.
        if not (scheme.approximate and np.any(np.asarray(cv.status) == gcvx.Status.MAX_STEPS)):
            return cv, scheme
    except gcvx.FitError as error:
        if not (scheme.approximate and error.status == gcvx.Status.MAX_STEPS):
            raise
    say("note", f"A row has too much leverage for that, so starting again with {Scheme(BLOCKS)}.")
    return call(Scheme(BLOCKS))


@contextlib.contextmanager
def _reworded(table: Table) -> Iterator[None]:
    """Put the library's warnings and errors in the command line's terms."""

    def reworded(message: object) -> str:
        text = translate(message, table)
        return text.replace("--lines", "--fields") if table.unit == "field" else text

    with warnings.catch_warnings():
        warnings.simplefilter("always", gcvx.FitWarning)
        warnings.showwarning = repairing(lambda message: say("warning", reworded(message)))
        try:
            yield
        except ValueError as error:
            raise ValueError(reworded(error)) from None
