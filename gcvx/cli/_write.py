"""Write files atomically: a covariance matrix with its column names, or any bytes."""

import contextlib
import csv
import io
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gcvx._base.files import replacing
from gcvx.cli._errors import FileError, import_openpyxl, one_line

_StrPath = str | os.PathLike[str]
_SHEET_COLUMNS = 16384


def check_output(path: _StrPath, *, sources: Sequence[_StrPath] = ()) -> None:
    """Refuse, before a long fit, a path that `write_covariance` would refuse after it.

    Parameters
    ----------
    path
        The file to write, which is left as it is.
    sources
        The input files, which must not be replaced under any name.
    """
    with _explained(path):
        if _format(path) is _xlsx:
            import_openpyxl()
    check_writable(path, sources=sources)


def check_writable(path: _StrPath, *, sources: Sequence[_StrPath] = ()) -> None:
    """Refuse a path that `write_bytes` would refuse, and leave it as it is."""
    with _explained(path):
        # Only trying tells whether a folder takes new files.
        tempfile.TemporaryFile(dir=_target(path, sources).parent).close()


def write_bytes(path: _StrPath, data: bytes, *, sources: Sequence[_StrPath] = ()) -> None:
    """Replace `path` whole or not at all, unless it is one of the input files `sources`."""
    with _explained(path), replacing(_target(path, sources)) as file:
        file.write(data)


def write_covariance(
    path: _StrPath, matrix: ArrayLike, columns: Sequence[str], *, sources: Sequence[_StrPath] = ()
) -> None:
    """Write a matrix at full precision, replacing `path` whole or not at all.

    Parameters
    ----------
    path
        Its ending sets the format. ``.csv``, ``.tsv`` and ``.xlsx`` have the names in the first
        row and column, ``.json`` has ``columns`` and ``covariance``, and ``.npy`` has no names.
    matrix
        Of shape ``(q, q)``. A complex one is written as ``(1+2j)`` in text, and as the parts
        ``real`` and ``imag`` in JSON and as sheets.
    columns
        The q names. In CSV and TSV, one that a spreadsheet would run as a formula gets a leading
        apostrophe.
    sources
        The input files, which must not be replaced under any name.

    Raises
    ------
    FileError
        If the file cannot be written.
    """
    values = np.asarray(matrix)
    values = values.astype(np.complex128 if np.iscomplexobj(values) else np.float64)
    with _explained(path):
        if values.shape != (len(columns),) * 2:
            raise FileError(f"a matrix of shape {values.shape} does not fit {len(columns)} names")
        if not np.isfinite(values).all():
            raise FileError("the matrix has NaN or infinite entries")
        data = _format(path)(values, list(columns))
    write_bytes(path, data, sources=sources)


@contextlib.contextmanager
def _explained(path: _StrPath) -> Iterator[None]:
    try:
        yield
    except (OSError, FileError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"cannot write {path}: {reason}") from None


def _format(path: _StrPath) -> Callable[[np.ndarray, list[str]], bytes]:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise FileError(f"the name must end in one of {', '.join(_FORMATS)}")
    return _FORMATS[suffix]


def _target(path: _StrPath, sources: Sequence[_StrPath]) -> Path:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileError(f"there is no folder {target.parent}")
    # Unlike exists(), lstat() reports a name that the system cannot take.
    with contextlib.suppress(FileNotFoundError):
        target.lstat()
        if any(os.path.exists(source) and target.samefile(source) for source in sources):
            raise FileError("it is the input file; choose another name")
        if not target.is_file():
            raise FileError("it is not a regular file; choose another name")
        if not os.access(target, os.W_OK):
            raise FileError("it is read-only; choose another name")
    return target


def _inert(name: str) -> str:
    formula = name.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + name if formula and not re.fullmatch(r"[+-][\d.]+", name) else name


def delimited(rows: Iterable[Sequence[Any]], sep: str) -> str:
    """CSV or TSV, in which no text would run as a formula."""
    text = io.StringIO()
    # Quoted names stay whole in a spreadsheet that splits on another separator.
    writer = csv.writer(text, delimiter=sep, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_inert(c) if isinstance(c, str) else c for c in row] for row in rows)
    return text.getvalue()


def encoded(text: str) -> bytes:
    # Excel reads UTF-8 only after a byte-order mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def workbook(sheets: dict[str, Iterable[Sequence[Any]]]) -> bytes:
    """An xlsx file in which text stays text, and numbers keep all their digits."""
    openpyxl = import_openpyxl()
    book = openpyxl.Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str | float):
            return value
        # Left to itself, openpyxl makes "=1+1" a formula and rounds numbers to 16 digits.
        text, kind = (one_line(value), "s") if isinstance(value, str) else (repr(value), "n")
        made = openpyxl.cell.WriteOnlyCell(sheet, text)
        made.data_type = kind
        return made

    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _named(values: np.ndarray, names: list[str], corner: Any) -> Iterator[list[Any]]:
    yield [corner, *names]
    yield from ([name, *row.tolist()] for name, row in zip(names, values, strict=True))


def _npy(values: np.ndarray, names: list[str]) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, values, allow_pickle=False)
    return buffer.getvalue()


def _parts(values: np.ndarray) -> dict[str, np.ndarray]:
    return {"real": values.real, "imag": values.imag} if np.iscomplexobj(values) else {}


def jsonable(values: np.ndarray) -> Any:
    """Nested lists, or for a complex array those of its parts ``real`` and ``imag``."""
    return {key: part.tolist() for key, part in _parts(values).items()} or values.tolist()


def _json(values: np.ndarray, names: list[str]) -> bytes:
    return (json.dumps({"columns": names, "covariance": jsonable(values)}) + "\n").encode()


def _xlsx(values: np.ndarray, names: list[str]) -> bytes:
    if len(names) >= _SHEET_COLUMNS:
        raise FileError(f"a sheet holds {_SHEET_COLUMNS} columns; write .npy or .csv")
    parts = _parts(values) or {"covariance": values}
    return workbook({title: _named(part, names, None) for title, part in parts.items()})


_FORMATS: dict[str, Callable[[np.ndarray, list[str]], bytes]] = {
    ".csv": lambda values, names: encoded(delimited(_named(values, names, ""), ",")),
    ".tsv": lambda values, names: encoded(delimited(_named(values, names, ""), "\t")),
    ".npy": _npy,
    ".json": _json,
    ".xlsx": _xlsx,
}
