"""Turn the bytes of a text file into rows of cells."""

import contextlib
import csv
import io
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from charset_normalizer import from_bytes

from gcvx.cli._cells import Cell, Kind, classify
from gcvx.cli._errors import FileError, quote

# In order of preference; a space stands for any run of blanks.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
OPEN_END = sys.maxsize

# The first that can decode the file. charset-normalizer's score is made for prose, and by it a
# table in UTF-8 with "±" or "€" may be cp1252. So it is shown one character, and the order decides.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


class Row(NamedTuple):
    """The cells of one row, and its line in the file or row in the sheet, from 1."""

    line: int
    cells: list[Cell]

    @property
    def extent(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1] != ""), 0)


@dataclass
class Grid:
    """The rows of a file that are not blank.

    A sheet's grid skips empty columns, and `positions` numbers the others from 1, as
    `hidden_columns` does.
    """

    rows: list[Row]
    sep: str | None = None
    notes: list[str] = field(default_factory=list)
    positions: list[int] | None = None
    hidden_lines: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)


def parse_span(text: str) -> range | None:
    """Read ``3``, ``3-7`` or ``3-``, counted from 1 with both ends in; None for anything else."""
    match = re.fullmatch(r"(\d+)(-(\d*))?", text.strip())
    if not match:
        return None
    first = int(match[1])
    stop = first + 1 if not match[2] else int(match[3]) + 1 if match[3] else OPEN_END
    return range(first, stop) if 0 < first < stop else None


def text_grid(data: bytes, lines: Sequence[range], sep: str | None, encoding: str | None) -> Grid:
    """Split the wanted `lines` of a text file, finding the separator and encoding if not given."""
    text, notes = _decode(data, encoding)
    source = [line.rstrip("\n") for line in io.StringIO(text, newline=None)]
    if source and (hint := re.fullmatch(r'"?sep=(.)"?\W*', source[0], re.I)):
        sep, source[0] = sep or hint[1], ""
    # Unwanted lines are blanked, not removed, so that messages keep the file's numbering.
    source = [line if is_wanted(i, lines) else "" for i, line in enumerate(source, 1)]
    sep = "\t" if sep == r"\t" else SEPARATORS.get(sep, sep) if sep else _find_separator(source)
    if len(sep) != 1 or sep in '"\r\n':
        raise FileError(f"--sep takes one character or one of {', '.join(SEPARATORS)}")
    return Grid(_split(source, sep), sep, notes)


def is_wanted(line: int, lines: Sequence[range]) -> bool:
    """Tell whether a line is in one of the spans; with none, all are."""
    return not lines or any(line in span for span in lines)


def lines_without(lines: Sequence[range], *unwanted: range) -> str:
    """Write the value of --lines that reads the spans `lines`, or all, less the `unwanted`."""
    spans = list(lines) or [range(1, OPEN_END)]
    for cut in filter(None, unwanted):
        parts = [
            (range(s.start, min(s.stop, cut.start)), range(max(s.start, cut.stop), s.stop))
            for s in spans
        ]
        spans = [span for pair in parts for span in pair if span]
    ends = ["-" if s.stop == OPEN_END else f"-{s[-1]}" * (len(s) > 1) for s in spans]
    return ",".join(f"{span.start}{end}" for span, end in zip(spans, ends, strict=True))


def _decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    name = (
        encoding
        or from_bytes(
            data,
            steps=1,
            chunk_size=1,
            threshold=inf,
            cp_isolation=_ENCODINGS,
            preemptive_behaviour=False,
        )[0].encoding
    )
    try:
        text = data.decode(name).replace("\ufeff", "").rstrip("\x1a")
    except UnicodeError:
        raise FileError(f"the file is not {name} text; name its encoding with --encoding") from None
    except LookupError:
        raise FileError(f"--encoding {name} is not a known text encoding") from None
    if "\0" in text[:10]:
        raise FileError(
            "the file is not text, xlsx or npy, or is UTF-16 with no byte order mark; unpack it, "
            "save it as CSV, or use --encoding utf-16-le or utf-16-be"
        )
    guessed = not (encoding or name.startswith("utf"))
    return text, [f"Read as {name}; if names look wrong, use --encoding."] if guessed else []


def _records(source: Sequence[str], sep: str, *, strict: bool = False) -> Iterator[list[str]]:
    tidy = (line.replace("\t", " ").strip() if sep == " " else line for line in source)
    return csv.reader(
        (line + "\n" for line in tidy), delimiter=sep, skipinitialspace=True, strict=strict
    )


def _split(source: Sequence[str], sep: str) -> list[Row]:
    rows, line = [], 1
    try:
        for cells in _records(source, sep):
            breaks = "".join(cells).count("\n")
            if breaks:
                # A quote left open swallows lines. Only strict parsing tells, and it cannot be the
                # rule, as it refuses blanks after a closing quote.
                next(_records(source[line - 1 : line + breaks], sep, strict=True))
            if (row := Row(line, [cell.strip() for cell in cells])).extent:
                rows.append(row)
            line += 1 + breaks
    except csv.Error as error:
        raise FileError(
            f"line {line} cannot be split ({error}); check its quotes, name the separator "
            "with --sep, or leave the line out with --lines"
        ) from None
    return rows


def _find_separator(source: Sequence[str]) -> str:
    """Choose the separator that leaves the fewest characters outside numbers.

    Counting separators would not do: ``1,5;2,5`` has more commas than semicolons.
    """
    filled = [line for line in source if line.strip()]
    sample = filled if len(filled) <= 60 else filled[:20] + filled[20 :: len(filled) // 40]
    leftover, headed = {}, set()
    for sep in SEPARATORS.values():
        # Line by line, since sampling can cut a quoted cell in two.
        rows = []
        for line in sample:
            with contextlib.suppress(csv.Error):  # A long line is too large for a single cell.
                rows += [[cell.strip() for cell in cells] for cells in _records([line], sep)]
        rows = [cells for cells in rows if any(cells)]
        texts = [[str(c) for c in cells if classify(c) < Kind.PLAIN] for cells in rows]
        data = [i for i, cells in enumerate(rows) if len(texts[i]) < len(cells)]
        if 2 * sum(len(rows[i]) > 1 for i in data) <= len(data):
            continue
        leftover[sep] = sum(len(cell.replace(" ", "")) for i in data for cell in texts[i])
        leftover[sep] += sum(
            len(sep.strip().join(texts[i]).replace(" ", ""))
            for i in range(data[0], len(rows))
            if i not in data
        )
        leftover[sep] += sum(len(line) for line in sample[: data[0]] if re.search(r"\d", line))
        if data[0] and len(rows[data[0] - 1]) == len(rows[data[0]]):
            headed.add(sep)
    if headed - {" "}:
        # Blanks would also cut the number out of a label such as "Site 12".
        leftover.pop(" ", None)
    if leftover:
        best = min(leftover, key=lambda sep: (leftover[sep], sep not in headed))
        if best == "," and best not in headed:
            words = [word for line in sample[1:] or sample for word in line.split()]
            if all(classify(word) in (Kind.COMMA, Kind.MAYBE_COMMA) for word in words):
                raise FileError(
                    f"the commas in {quote(sample[-1])} may be separators or decimal marks; "
                    "say which with --sep comma or --sep space"
                )
        return best
    # One column, or no numbers at all, where the split only serves the message.
    return next((sep for sep in "\t;|," if sample and sep in sample[-1]), "\t")
