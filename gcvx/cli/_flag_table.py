"""The result of `gcvx outliers`, in each format."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gcvx.cli._errors import FileError, import_openpyxl, one_line
from gcvx.cli._faults import Fault, Faults
from gcvx.cli._read import Table
from gcvx.cli._report import aligned
from gcvx.cli._write import check_writable, delimited, encoded, workbook, write_bytes

_FORMATS = (".csv", ".tsv", ".xlsx", ".json")
_SHEET_ROWS = 2**20


class Flags(NamedTuple):
    table: Table
    distances: np.ndarray  # from a fit without the row, and not squared
    pvalues: np.ndarray
    level: float
    faults: list[Faults]

    @property
    def flagged(self) -> np.ndarray:
        return self.pvalues < self.level

    def cells(self) -> list[list[Any]]:
        """The header, and a list for each row in the order of the file."""
        table, numbers = self.table, (self.distances, self.pvalues, self.flagged)
        labels = table.labels or map(str, table.rows)
        named = map(str, self.faults)
        rows = zip(labels, table.rows, *(a.tolist() for a in numbers), named, strict=True)
        return [["label", table.unit, "distance", "pvalue", "outlier", "cells"], *map(list, rows)]

    def fault_cells(self) -> list[list[Any]]:
        """The header, and a list for each cell that was named."""
        rows = [
            [*row[:2], *(str(a) if isinstance(a, complex) else a for a in fault)]
            for row, faults in zip(self.cells()[1:], self.faults, strict=True)
            for fault in faults.cells
        ]
        return [["label", self.table.unit, *Fault._fields], *rows]

    def as_object(self) -> dict[str, Any]:
        header, *rows = self.cells()
        return {
            "level": self.level,
            "n": len(rows),
            "q": len(self.table.columns),
            "columns": self.table.columns,
            "rows": [
                dict(zip(header, row, strict=True))
                | {"cells": [*map(Fault.as_object, faults.cells)]}
                for row, faults in zip(rows, self.faults, strict=True)
            ],
        }

    def as_delimited(self, sep: str) -> str:
        header, *rows = self.cells()
        return delimited([header, *([*row[:4], int(row[4]), row[5]] for row in rows)], sep)

    def as_text(self) -> str:
        header, *rows = self.cells()
        shown = [
            [one_line(label), str(line), f"{distance:.4g}", f"{p:.2g}", "yes" if flag else "no"]
            for label, line, distance, p, flag, _ in rows
        ]
        lines = aligned([row[not self.table.labels :] for row in [header[:-1], *shown]])
        pairs = zip(lines, [header, *rows], strict=True)
        return "\n".join(f"{line}  {row[-1]}".rstrip() for line, row in pairs)


def check_output(path: str, *, sources: list[str]) -> None:
    """Refuse, before the fit, a path that `write` would refuse after it."""
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise FileError(f"cannot write {path}: the name must end in one of {', '.join(_FORMATS)}")
    if suffix == ".xlsx":
        import_openpyxl()
    check_writable(path, sources=sources)


def write(path: str, flags: Flags, *, sources: list[str]) -> None:
    """Replace `path` whole or not at all, in the format that its ending names."""
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        data = (json.dumps(flags.as_object(), allow_nan=False) + "\n").encode()
    elif suffix != ".xlsx":
        data = encoded(flags.as_delimited("," if suffix == ".csv" else "\t"))
    elif max(len(flags.pvalues), sum(len(own.cells) for own in flags.faults)) < _SHEET_ROWS:
        data = workbook({"outliers": flags.cells(), "cells": flags.fault_cells()})
    else:
        raise FileError(f"cannot write {path}: a sheet holds {_SHEET_ROWS} rows; write .csv")
    write_bytes(path, data, sources=sources)
