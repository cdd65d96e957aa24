"""`gcvx outliers`: from a file to each row's distance, p-value, flag and cells at fault."""

import argparse
import functools
import json
import sys
from collections.abc import Callable

import numpy as np

import gcvx
from gcvx.cli import _flag_table
from gcvx.cli._errors import count
from gcvx.cli._faults import faults_of
from gcvx.cli._fit import note_trimmed, reworded
from gcvx.cli._fit_flags import add_row_arguments, share
from gcvx.cli._messages import labelled, say, say_notes
from gcvx.cli._picture import check_picture, write_outliers
from gcvx.cli._read import Table, read_table, split_options
from gcvx.cli._read_flags import (
    add_read_arguments,
    add_reference_arguments,
    read_options,
    reference_layout,
)
from gcvx.cli._reference import about_reference, read_pair

_TRIM = 0.4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file's argument and every flag."""
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV, xlsx or npy file")
    group = parser.add_argument_group("judging the rows")
    group.add_argument(
        "--reference",
        metavar="PATH",
        help="fit the clean rows of this file, and judge those of FILE as new ones; columns are "
        "matched by name (default: judge each row of FILE by the others)",
    )
    group.add_argument(
        "--level",
        type=share(1.0, "above 0 and below 1, such as 0.025", zero=False),
        default=0.025,
        help="the share of clean rows to flag (default: 0.025)",
    )
    add_row_arguments(group, trim=None, described=f"{_TRIM}, or 0 with --reference")
    group.add_argument(
        "--cells",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="leave wrong cells out of the fit; their rows are still judged with them",
    )

    group = parser.add_argument_group("results")
    add = group.add_argument
    add("--label", metavar="COLUMN", help="the rows' labels (default: the first column of text)")
    printed = group.add_mutually_exclusive_group()
    printed.add_argument("--csv", action="store_true", help="print CSV in place of the table")
    printed.add_argument("--json", action="store_true", help="print one JSON object instead")
    add("--output", metavar="PATH", help="write the rows: .csv, .tsv, .xlsx or .json")
    add("--plot", metavar="PATH", help="draw the distances and the cells: .png, .pdf or .svg")
    add_read_arguments(parser)
    add_reference_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Check all that can be checked, and only then fit, write and print."""
    sources = [path for path in (args.file, args.reference) if path is not None]
    if args.output is not None:
        _flag_table.check_output(args.output, sources=sources)
    if args.plot is not None:
        check_picture(args.plot, sources=sources)
    fit, table, distances, pvalues = _judge(args)
    # JSON and workbooks have no infinity.
    distances = np.minimum(distances, np.finfo(float).max)
    faults = faults_of(fit, table, pvalues < args.level, args.level, args.reference is None)
    flags = _flag_table.Flags(table, distances, pvalues, args.level, faults)
    against = "" if args.reference is None else f" of {args.file} against {args.reference}"
    say(
        "note",
        f"Flagged {np.sum(flags.flagged)} of {count(len(pvalues), 'row')}{against}; clean data "
        f"would have about {args.level * len(pvalues):.2g}.",
    )
    if args.output is not None:
        _flag_table.write(args.output, flags, sources=sources)
        say("note", f"Wrote the rows to {args.output}.")
    if args.plot is not None:
        faulty = np.array([bool(own.cells) for own in faults])
        write_outliers(args.plot, fit, table, distances, flags.flagged, faulty, sources=sources)
        say("note", f"Wrote the picture to {args.plot}.")
    if args.json:
        print(json.dumps(flags.as_object(), allow_nan=False))
    elif args.csv:
        sys.stdout.write(flags.as_delimited(","))
    else:
        print(flags.as_text())


def _judge(args: argparse.Namespace) -> tuple[gcvx.Fit, Table, np.ndarray, np.ndarray]:
    """Give the fit, and the rows of the file with their distances and p-values."""
    options = read_options(args) | {"keep_missing": args.missing == "use", "label": args.label}
    other_layout = reference_layout(args)
    if args.reference is None:
        table = read_table(args.file, **options)
        say_notes(table)
        fit = _fit(args, table, _TRIM)
        logs = np.asarray(fit._findings("row_pvalues").whole_logs)
        return fit, table, np.exp(logs / 2), np.asarray(fit.row_pvalues)
    content, layout = split_options(options)
    reference, table = read_pair((args.reference, args.file), (other_layout, layout), content)
    say_notes(reference)
    say_notes(table)
    fit = _fit(args, reference, 0.0, functools.partial(about_reference, args.reference))
    squares, pvalues = fit.mahalanobis(table.values), fit.pvalues(table.values)
    return fit, table, np.sqrt(np.asarray(squares)), np.asarray(pvalues)


def _fit(
    args: argparse.Namespace, table: Table, usual_trim: float, about: Callable[[str], str] = str
) -> gcvx.Fit:
    trim = usual_trim if args.trim is None else args.trim
    with reworded(table, about):
        fit = gcvx.estimate(labelled(table), trim=trim, missing=args.missing, cells=args.cells)
    if wrong := int(np.asarray(fit.bad_cells).sum()):
        say("note", about(f"Left {count(wrong, 'unusual cell')} out of the fit."))
    note_trimmed(table, fit, about)
    return fit
