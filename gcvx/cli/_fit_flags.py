"""The flags of `gcvx fit`."""

import argparse
import math

from gcvx._names import LOSS_CHOICES, PENALTIES, PENALTY_CHOICES
from gcvx.cli._errors import quote
from gcvx.cli._read_flags import add_read_arguments

_CENTRES = ("spatial_median", "mean", "joint", "pairs")


def _refuse(text: str, wanted: str) -> argparse.ArgumentTypeError:
    return argparse.ArgumentTypeError(f"takes {wanted}, not {quote(text)}")


def _numbers(text: str, wanted: str, least: float = -math.inf) -> list[float]:
    try:
        values = [float(item) for item in text.split(",")]
    except ValueError:
        raise _refuse(text, wanted) from None
    if not all(math.isfinite(value) and value >= least for value in values):
        raise _refuse(text, wanted)
    return values


def _alpha(text: str) -> float:
    wanted = "one number that is not negative, such as 0.5 (--alphas takes a list)"
    first, *others = _numbers(text, wanted, 0)
    if others:
        raise _refuse(text, wanted)
    return first


def _alphas(text: str) -> list[float]:
    return _numbers(text, "numbers that are not negative, such as 0.1,1,10", 0)


def _center(text: str) -> str | list[float]:
    wanted = f"{', '.join(_CENTRES)}, a number, or one number per column joined by commas"
    return text if text in _CENTRES else _numbers(text, wanted)


def _folds(text: str) -> str | int:
    if text != "loo" and not (text.isdecimal() and int(text) >= 2):
        raise _refuse(text, "loo or a whole number from 2")
    return text if text == "loo" else int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file's argument and every flag."""
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV, xlsx or npy file")

    add = parser.add_argument_group("the estimator").add_argument
    add("--loss", default="tyler", help=f"{LOSS_CHOICES} (default: tyler)")
    add(
        "--penalty",
        default="sphericity",
        choices=PENALTIES,
        metavar="PENALTY",
        help=f"{PENALTY_CHOICES} (default: sphericity)",
    )
    add(
        "--target",
        default="identity",
        choices=("identity", "diagonal"),
        help="what to shrink towards; diagonal suits columns in different units "
        "(default: identity)",
    )
    add(
        "--center",
        default="spatial_median",
        type=_center,
        help=f"{', '.join(_CENTRES)}, or a known centre such as 0 or 1.5,2,0 "
        "(default: spatial_median)",
    )

    add = parser.add_argument_group("choosing alpha, the penalty's weight").add_argument
    add("--alpha", type=_alpha, help="fit at this alpha, without cross-validation; 0 is no penalty")
    add(
        "--alphas",
        type=_alphas,
        metavar="LIST",
        help="the alphas to try, as in 0.1,1,10 (default: found from the data)",
    )
    add(
        "--folds",
        type=_folds,
        help="loo for leave-one-out, or a number of contiguous blocks (default: by size)",
    )
    add("--approximate", action="store_true", help="approximate leave-one-out, for many rows")

    add = parser.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the tables")
    add("--output", metavar="PATH", help="write the covariance: .csv, .tsv, .xlsx, .json or .npy")
    add(
        "--plot", metavar="PATH", help="draw the scores and the rows' distances: .png, .pdf or .svg"
    )
    add_read_arguments(parser)
