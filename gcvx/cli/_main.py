"""Parse the command line, run a command, and turn what goes wrong into one line."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from gcvx.cli import _demo, _fit, _fit_flags, _outliers
from gcvx.cli._cache import compilation_cache, repairing
from gcvx.cli._errors import one_line
from gcvx.cli._messages import say


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {one_line(message).rstrip('.')}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gcvx", description="Robust, regularised covariance estimation.")
    commands = parser.add_subparsers(required=True, metavar="{demo,fit,outliers}")
    summary = "run the paper's example: 30 Cauchy rows in 50 dimensions"
    demo = commands.add_parser("demo", help=summary, description=summary)
    demo.set_defaults(run=_demo.run)
    summary = "estimate the covariance of a table whose rows are observations"
    fit = commands.add_parser("fit", help=summary, description=summary)
    _fit_flags.add_arguments(fit)
    fit.set_defaults(run=_fit.run)
    summary = "give each row of a table a distance, a p-value and a flag"
    outliers = commands.add_parser("outliers", help=summary, description=summary)
    _outliers.add_arguments(outliers)
    outliers.set_defaults(run=_outliers.run)
    for command in (demo, fit, outliers):
        command.add_argument(
            "--no-cache", action="store_true", help="neither read nor save compiled programs"
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv`, by default the process's own, and return the exit status."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name must not lose the result on a terminal that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), compilation_cache(not args.no_cache), jax.enable_x64(True):
            warnings.showwarning = repairing(lambda message: say("warning", message))
            args.run(args)
            sys.stdout.flush()
    except BrokenPipeError:
        # As after `| head`. Python flushes once more on exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
            raise
        say("error", "out of memory; use fewer columns with --columns, or --folds 5")
        return 1
    except (ValueError, OSError) as error:
        say("error", error)
        return 1
    return 0
