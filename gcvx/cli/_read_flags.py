"""The command-line flags that match the options of `read_table`."""

import argparse
import re
from typing import Any

from gcvx.cli._errors import FileError
from gcvx.cli._grid import SEPARATORS

_FLAGS: dict[str, dict[str, Any]] = {
    "columns": {
        "action": "append",
        "metavar": "LIST",
        "help": "columns to use: names, positions from 1 or ranges, as in a,b or 2-5 or 2-",
    },
    "exclude": {
        "action": "append",
        "metavar": "LIST",
        "help": "columns to leave out, written as for --columns",
    },
    "na": {
        "action": "append",
        "metavar": "VALUE",
        "help": "a value that means missing, such as -99.99; repeat the flag for more",
    },
    "keep": {
        "action": "append",
        "metavar": "VALUE",
        "help": "a real number that looks like a code for missing values; repeat the flag for more",
    },
    "drop_missing": {
        "choices": ("rows", "columns"),
        "help": "drop the rows, or the columns, that have a missing cell",
    },
    "header": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether the table has a row of column names",
    },
    "lines": {"metavar": "LIST", "help": "lines to read, header included, as in 3-40 or 1,3-"},
    "sep": {"help": f"the separator: one character, or {', '.join(SEPARATORS)}"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark: . or ,"},
    "sheet": {"help": "the sheet of a workbook, by name or position from 1"},
    "encoding": {"help": "the encoding of a text file, such as cp1250"},
    "skip_hidden": {"action": "store_true", "help": "leave out a sheet's hidden rows and columns"},
    "transpose": {"action": "store_true", "help": "read each line of the file as a variable"},
    "fields": {
        "metavar": "LIST",
        "help": "with --transpose, the file's columns to read, written as for --lines",
    },
}

# The flags on a file's layout have twins for a reference. These default to the flag itself...
_INHERITED = ("header", "sep", "decimal", "encoding", "skip_hidden", "transpose")
# ...and these, which name a place in one file, do not.
_PLACES = ("lines", "fields", "sheet")
_TWINS = {name: name.replace("_", "-") for name in _PLACES + _INHERITED}


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_table`. The file's own argument is the caller's."""
    group = parser.add_argument_group("reading the file")
    for name, settings in _FLAGS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)
    # argparse takes -99.99 for a value, but -1e30, -99,99 and -inf for unknown flags.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf$)", re.I)


def add_reference_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the twins of the flags on layout."""
    group = parser.add_argument_group(
        "reading the reference",
        "--lines, --fields and --sheet apply to FILE alone, and the other flags above to both "
        "files. Positions in --columns and --exclude are the reference's.",
    )
    for name, flag in _TWINS.items():
        default = f" (default: as --{flag})" * (name in _INHERITED)
        settings: dict[str, Any] = _FLAGS[name] | {"help": f"--{flag} for the reference{default}"}
        if "action" in settings:
            settings["action"] = argparse.BooleanOptionalAction
        else:
            settings.setdefault("metavar", name.upper())
        group.add_argument(f"--reference-{flag}", **settings)


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """Give the keyword arguments of `read_table` that the parsed flags set."""
    return {name: value for name in _FLAGS if (value := getattr(args, name)) is not None}


def reference_layout(args: argparse.Namespace) -> dict[str, Any]:
    """Give the keyword arguments of `open_source` for the reference."""
    own = {n: value for n in _TWINS if (value := getattr(args, f"reference_{n}")) is not None}
    if own and args.reference is None:
        raise FileError(f"--reference-{_TWINS[next(iter(own))]} goes with --reference; add that")
    return {name: value for name, value in read_options(args).items() if name in _INHERITED} | own


def for_reference(message: object) -> str:
    """Put the twins in place of the flags in a message, but for those in quoted cells."""
    return re.sub(
        rf"(?<!\w)'.*?'(?!\w)|(?<!\S)--(no-)?({'|'.join(_TWINS.values())})\b",
        lambda m: f"--{m[1] or ''}reference-{m[2]}" if m[2] else m[0],
        str(message),
    )
