"""The flags of `gcvx fit`, some of which `gcvx outliers` shares."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from gcvx._names import LOSS_CHOICES, PENALTIES, PENALTY_CHOICES, TARGETS
from gcvx.cli._errors import quote
from gcvx.cli._read_flags import add_read_arguments

_CENTRES = ("spatial_median", "soft_median", "mean", "joint", "pairs")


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


def share(below: float, wanted: str, zero: bool = True) -> Callable[[str], float]:
    """The type of a flag that takes a share of the rows."""

    def parse(text: str) -> float:
        first, *others = _numbers(text, f"one number {wanted}", 0)
        if others or first >= below or not (first or zero):
            raise _refuse(text, f"one number {wanted}")
        return first

    return parse


def add_row_arguments(group: Any, trim: float | None, described: str) -> None:
    """Add `--trim`, with this default and these words for it, and `--missing`."""
    group.add_argument(
        "--trim",
        type=share(0.5, "from 0 to below 0.5, such as 0.25"),
        default=trim,
        help=f"the largest share of the rows that may be outliers (default: {described})",
    )
    group.add_argument(
        "--missing",
        choices=("raise", "use"),
        default="raise",
        help="use fits the other cells of a row with missing ones (default: raise)",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file's argument and every flag."""
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV, xlsx or npy file")

    group = parser.add_argument_group("the estimator")
    add = group.add_argument
    add(
        "--method",
        choices=("adaptive", "penalised"),
        help="adaptive has no loss, penalty or alpha to choose (default: adaptive, unless a flag "
        "of the penalised method is given)",
    )
    add_row_arguments(group, trim=0.0, described="0")
    add("--loss", help=f"{LOSS_CHOICES} (default: tyler)")
    add(
        "--penalty",
        choices=PENALTIES,
        metavar="PENALTY",
        help=f"{PENALTY_CHOICES} (default: sphericity)",
    )
    add(
        "--target",
        choices=TARGETS,
        help="what to shrink towards; auto is the identity where the columns share a scale, and "
        "their variances, which are diagonal, as far as they do not (default: auto)",
    )
    add(
        "--center",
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
        help="loo for leave-one-out, or a number of contiguous blocks (default: by the data)",
    )
    add("--approximate", action="store_true", help="approximate leave-one-out, for many rows")

    add = parser.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the tables")
    add("--output", metavar="PATH", help="write the covariance: .csv, .tsv, .xlsx, .json or .npy")
    add(
        "--plot", metavar="PATH", help="draw the scores and the rows' distances: .png, .pdf or .svg"
    )
    add_read_arguments(parser)
