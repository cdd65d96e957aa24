"""Read a reference, and new rows with the same variables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gcvx.cli import _read
from gcvx.cli._columns import label, spell
from gcvx.cli._errors import FileError, count, listing, numbered, quote, rephrased
from gcvx.cli._read import Content, Table
from gcvx.cli._read_flags import for_reference
from gcvx.cli._source import Source, open_source

_ROLE = "reference "


def about_reference(path: str, message: object) -> str:
    """Say that a message concerns the reference, and give its advice in the reference's flags."""
    return f"{_ROLE}{path}: {for_reference(message)}"


def read_pair(
    paths: tuple[str, str], layouts: tuple[dict[str, Any], dict[str, Any]], content: Content
) -> tuple[Table, Table]:
    """Read the reference and the new rows, given in that order, with the same columns.

    The reference alone decides which columns are variables: a few new rows may well be constant,
    or look like counters or dates. Each note and error names its file.
    """
    with rephrased(for_reference):
        old = open_source(paths[0], content.na, role=_ROLE, **layouts[0])
    new = open_source(paths[1], content.na, known=old.names, **layouts[1])

    def about_old(message: object) -> str:
        return about_reference(paths[0], message)

    with rephrased(new.about):
        _check_comparable(old, new)
        marked = _read.label_column(new, content.label)
    with rephrased(about_old):
        own = replace(content, exclude=_without_extras(content.exclude, old, new))
        basis = _read.choose(old, own, [j for k in marked or () for j in _namesakes(new, k, old)])
        reference = _read.finish(basis, content)
    with rephrased(new.about):
        places = _match(old, basis.used, new)
        extras = [label(new.names, k) for k in new.held if k not in places.values()]
        notes = [f"Left out {listing(extras)}: not used in the reference."] if extras else []
        if not any(new.names):
            notes.append("Matched the columns to the reference's by position.")
        # Numbered as in the reference, so that advice on --exclude holds.
        draft = _read.draft_of(
            new.renumbered(old.names, places), basis.used, notes, content.na, chosen=True
        )
        draft.row_labels = _read.labels_of(new, list(places.values()), marked)
        table = _read.finish(draft, content)
        if np.iscomplexobj(table.values) and not np.iscomplexobj(reference.values):
            raise FileError("the numbers are complex, and the reference's real; save both alike")
    with rephrased(about_old):
        if draft.used != basis.used:
            basis.drop_columns(~np.isin(basis.used, draft.used), f"missing cells in {new.title}")
            reference = _read.finish(basis, content)
        _read.check_codes(reference, content)
    # No error: a code among the new rows spoils no fit, and far values are what is looked for.
    codes = _read.suspected_codes(table, content, beside=reference)
    said = [*table.notes, *([f"{codes}."] if codes else []), *_repeats(reference, table)]
    return (
        replace(reference, notes=tuple(map(about_old, reference.notes))),
        replace(table, notes=tuple(map(new.about, said))),
    )


def _check_comparable(old: Source, new: Source) -> None:
    ours, theirs = len(new.names), len(old.names)
    if any(new.names) != any(old.names):
        has = "column names, but {} has none" if any(new.names) else "no column names, but {} has"
        by_position = ", or match the columns by position with --no-header" * (ours == theirs)
        raise FileError(f"it has {has.format(old.title)}; give both files a header{by_position}")
    if not any(new.names) and ours != theirs:
        raise FileError(
            f"it has {count(ours, 'column')} and {old.title} has {theirs}, with no names to match "
            "them by; give both files a header, or the same columns"
        )


def _without_extras(exclude: str | Sequence[str], old: Source, new: Source) -> list[str]:
    """The items of --exclude, less the names that only the new rows have."""
    items = [
        item
        for spec in ([exclude] if isinstance(exclude, str) else exclude)
        for item in ([spec] if spec in old.names + new.names else map(str.strip, spec.split(",")))
    ]
    return [item for item in items if item in old.names or item not in new.names]


def _namesakes(source: Source, j: int, other: Source) -> list[int]:
    """The columns of `other` with the name of column j, or if it has none, in its place."""
    name = source.names[j]
    return [k for k in other.held if other.names[k] == name and (name or k == j)]


def _match(old: Source, used: Sequence[int], new: Source) -> dict[int, int]:
    """Give the place in the new file of each `used` column of the reference."""
    names, places, lacking, unclear = old.names, {}, [], []
    index: dict[str | int, list[int]] = {}
    for k in new.held:
        index.setdefault(new.names[k] or k, []).append(k)
    for j in used:
        if not (found := index.get(names[j] or j)):
            lacking.append(j)
        elif any(names) and (len(found) > 1 or not names[j] or names.count(names[j]) > 1):
            unclear.append(j)
        else:
            places[j] = found[0]
    if faulty := lacking or unclear:
        which = listing(list(dict.fromkeys(quote(label(names, j)) for j in faulty)))
        them = "it" if len(faulty) == 1 else "them"
        exclude = f", or leave {them} out with --exclude {spell(names, faulty)}" * bool(places)
        if lacking:
            raise FileError(f"it lacks {which} of {old.title}; add or rename {them}{exclude}")
        by_position = ", or match by position with --no-header" * (len(names) == len(new.names))
        raise FileError(
            f"{which} cannot be matched with {old.title}, as a name is repeated or empty; give "
            f"each column its own name in both files{exclude}{by_position}"
        )
    return places


def _repeats(reference: Table, table: Table) -> list[str]:
    """Give a note on the new rows that were fitted too, and so lie closer than new ones would."""
    fitted = {row.tobytes() for row in reference.values}
    values = table.values.astype(reference.values.dtype)
    rows = [i for i, row in zip(table.rows, values, strict=True) if row.tobytes() in fitted]
    if not rows:
        return []
    return [
        f"Judged as new {count(len(rows), 'row')} ({numbered(table.unit, rows)}) that the "
        "reference has too; a row that was fitted gets too large a p-value."
    ]
