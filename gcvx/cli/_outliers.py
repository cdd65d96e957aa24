"""`gcvx outliers`: from a file to each row's distance, p-value and flag."""

import argparse
import json
import sys

import numpy as np

import gcvx
from gcvx.cli import _flag_table
from gcvx.cli._errors import count
from gcvx.cli._fit import note_trimmed, read, reworded
from gcvx.cli._fit_flags import add_row_arguments, share
from gcvx.cli._messages import labelled, say
from gcvx.cli._picture import check_picture, write_outliers
from gcvx.cli._read_flags import add_read_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file's argument and every flag."""
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV, xlsx or npy file")
    group = parser.add_argument_group("judging the rows")
    group.add_argument(
        "--level",
        type=share(1.0, "above 0 and below 1, such as 0.025", zero=False),
        default=0.025,
        help="the share of clean Gaussian rows to flag (default: 0.025)",
    )
    add_row_arguments(group, trim=0.4)

    group = parser.add_argument_group("results")
    add = group.add_argument
    add("--label", metavar="COLUMN", help="the rows' labels (default: the first column of text)")
    printed = group.add_mutually_exclusive_group()
    printed.add_argument("--csv", action="store_true", help="print CSV in place of the table")
    printed.add_argument("--json", action="store_true", help="print one JSON object instead")
    add("--output", metavar="PATH", help="write the rows: .csv, .tsv, .xlsx or .json")
    add("--plot", metavar="PATH", help="draw the rows' distances: .png, .pdf or .svg")
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Check all that can be checked, and only then fit, write and print."""
    if args.output is not None:
        _flag_table.check_output(args.output, source=args.file)
    if args.plot is not None:
        check_picture(args.plot, source=args.file)
    table = read(args, label=args.label)
    with reworded(table):
        fit = gcvx.estimate(labelled(table), trim=args.trim, missing=args.missing)
    note_trimmed(table, fit)
    logs, pvalues = np.asarray(fit._findings("row_pvalues").logs), np.asarray(fit.row_pvalues)
    # JSON and workbooks have no infinity.
    distances = np.minimum(np.exp(logs / 2), np.finfo(float).max)
    flags = _flag_table.Flags(table, distances, pvalues, args.level)
    say(
        "note",
        f"Flagged {np.sum(flags.flagged)} of {count(len(pvalues), 'row')}; clean Gaussian data "
        f"would have about {args.level * len(pvalues):.2g}, and heavy tails more.",
    )
    if args.output is not None:
        _flag_table.write(args.output, flags, source=args.file)
        say("note", f"Wrote the rows to {args.output}.")
    if args.plot is not None:
        write_outliers(args.plot, table, distances, flags.flagged, source=args.file)
        say("note", f"Wrote the picture to {args.plot}.")
    if args.json:
        print(json.dumps(flags.as_object(), allow_nan=False))
    elif args.csv:
        sys.stdout.write(flags.as_delimited(","))
    else:
        print(flags.as_text())
