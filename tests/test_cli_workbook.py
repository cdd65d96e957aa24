"""Workbooks: formulas that were never calculated, hidden cells, and what reading may cost."""

import io
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from openpyxl.worksheet.formula import ArrayFormula

from gcvx.cli import _workbook
from gcvx.cli._errors import FileError
from tests.test_cli_read import VALUES, reader

SHEET = "xl/worksheets/sheet1.xml"
# How XlsxWriter leaves a workbook, in its automatic and manual modes, and how Excel does.
ON_LOAD, MANUAL, CALCULATED = 'fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"', ""


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def table(rows=(list("abc"), *VALUES), **cells):
    sheet = openpyxl.Workbook().active
    for row in rows:
        sheet.append(row)
    for place, value in cells.items():
        sheet[place] = value
    return sheet


def saved(sheet, results=(), calculation=ON_LOAD, edit=str):
    """The workbook's bytes. Its formulas get the `results` in turn, and after those 0."""
    sheet.parent.save(plain := io.BytesIO())
    results = iter(results)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            xml = source.read(name).decode()
            xml = re.sub(r"<calcPr.*?>", f'<calcPr calcId="1" {calculation}/>', xml)
            xml = re.sub(r"<v ?/>|<v></v>", lambda _: f"<v>{next(results, 0)}</v>", xml)
            archive.writestr(name, edit(xml) if name == SHEET else xml, zipfile.ZIP_DEFLATED)
    return out.getvalue()


def doubled(column="D"):
    return {f"{column}1": column.lower()} | {f"{column}{i}": f"=A{i}*2" for i in range(2, 6)}


ZEROS = {f"{column}{i}": 0 for column in "DE" for i in range(2, 6)}
UNCOMPUTED = {
    "a column": doubled(),
    "two columns": doubled() | doubled("E"),
    "one cell": {"D1": "d", "D2": 4, "D3": "=A3", "D4": 1, "D5": 7},
    "an array": ZEROS | {"D1": "d", "E1": "e", "D2": ArrayFormula("D2:E5", "=A2:B5*2")},
}


@pytest.mark.parametrize(
    "options", [{}, {"calculation": MANUAL}, {"results": [""] * 8}], ids=["zeros", "manual", "none"]
)
@pytest.mark.parametrize("cells", UNCOMPUTED.values(), ids=UNCOMPUTED)
def test_uncomputed_formulas_are_refused_with_a_hint_that_works(read, cells, options):
    content = saved(table(**cells), **options)
    with pytest.raises(FileError, match="'d' has on line [23] a formula.*recalculate") as caught:
        read(content)
    assert_array_equal(
        read(content, re.search("--exclude .*", str(caught.value))[0]).values, VALUES
    )


@pytest.mark.parametrize("lines", [[2], [3], [5], [2, 3, 4, 5]])
def test_whole_rows_of_uncomputed_formulas_are_refused(read, lines):
    cells = {f"{column}{i}": "=RAND()" for column in "ABC" for i in lines}
    with pytest.raises(FileError, match=f"on line {lines[0]} a formula with no saved result"):
        read(saved(table(**cells)))


def test_uncomputed_titles_and_totals_are_left_out(read):
    rows = [["=TODAY()"], list("abc"), *VALUES, [f"=SUM({c}3:{c}6)" for c in "ABC"]]
    assert_array_equal(read(saved(table(rows))).values, VALUES)


@pytest.mark.parametrize(
    ("calculation", "results", "doubts"),
    [(CALCULATED, [3, 0, 1, 5], 0), (ON_LOAD, [3, 8, 1, 5], 0)]
    + [(ON_LOAD, [3, 0, 1, 5], 1), (CALCULATED, [0, 0, 0, 0], 4)],
)
def test_saved_results_are_used_and_doubtful_zeros_are_noted(read, calculation, results, doubts):
    found = read(saved(table(**doubled()), results, calculation))
    assert_array_equal(found.values, np.c_[VALUES, results])
    noted = re.findall(r"result of (\d+) formula", " ".join(found.notes))
    assert noted == ([str(doubts)] if doubts else [])


def test_a_formula_that_gave_empty_text_is_a_missing_cell(read):
    def as_text(xml):
        return xml.replace('<c r="C6"', '<c r="C6" t="str"')

    content = saved(table(A6=1, B6=2, C6='=""'), [""], CALCULATED, as_text)
    assert_array_equal(read(content, "--drop-missing rows").values, VALUES)


@pytest.mark.parametrize("how", ["hidden", "grouped", "no size"])
def test_hidden_cells_are_pointed_out_and_can_be_skipped(read, how):
    rows = [["a", "x", "y", "b", "c"], *([a, a * a, b * b, b, c] for a, b, c in VALUES)]
    sheet = table([*rows[:2], [9, 8, 7, 1, 5], *rows[2:]])
    if how == "grouped":
        sheet.row_dimensions.group(3, 3, hidden=True)
        sheet.column_dimensions.group("B", "C", hidden=True)
    else:
        for part in sheet.row_dimensions[3], *(sheet.column_dimensions[c] for c in "BC"):
            part.hidden = True

    def shrunk(xml):
        return re.sub(r' width="\d+"', "", xml).replace('hidden="1"', 'ht="0" width="0"')

    content = saved(sheet, edit=shrunk if how == "no size" else str)
    assert (
        read(content).notes[-1].startswith("Used 1 hidden row (line 3) and 2 hidden columns (x, y)")
    )
    assert "hidden" not in " ".join(read(content, "--columns a,b --lines 1-2,4-").notes)
    assert (
        "2 hidden rows (fields 2-3) and 1 hidden column"
        in (read(content, "--transpose --lines 2- --no-header").notes[-1])
    )
    skipped = read(content, "--skip-hidden")
    assert_array_equal(skipped.values, VALUES)
    assert "Left out columns 2-3 of the sheet: hidden." in skipped.notes
    assert_array_equal(read(content, "--skip-hidden --columns 4-5").values, np.array(VALUES)[:, 1:])


@pytest.mark.parametrize("far", ["styles", "a note", "a column", "another sheet", "the last row"])
def test_cost_follows_the_cells_with_values(read, far):
    x = np.random.default_rng(0).integers(99, size=(300, 3))
    sheet = table([list("abc"), *x[:, : 2 if far == "a column" else 3].tolist()])
    styled = sheet.parent.create_sheet() if far == "another sheet" else sheet
    for i in range(1, 302):
        styled.cell(i, 16384).font = openpyxl.styles.Font(bold=True)
    if far == "a note":
        sheet["XFD9"] = "checked"
    if far == "the last row":
        sheet["A1048576"] = "end"
    if far == "a column":
        for i, value in enumerate(["far", *x[:, 2].tolist()], 1):
            sheet.cell(i, 16384, value)
    content = saved(sheet)
    tracemalloc.start()
    try:
        found, (_, peak) = read(content), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert_array_equal(found.values, x)
    # A pointer for each cell of the rectangle would take 39 MB.
    assert peak < 8e6
    if far == "a column":
        assert read(content, "--columns 16384,1").columns == ("far", "a")


def test_sheets_are_counted_as_their_tabs_are(read):
    book = table().parent
    for title, state in ("secret", "veryHidden"), ("folded", "hidden"):
        sheet = book.create_sheet(title, 0)
        sheet.sheet_state, sheet["A1"] = state, 7 if state == "veryHidden" else "notes"
    book.create_chartsheet("picture", 0).add_chart(openpyxl.chart.BarChart())
    book.active = book["Sheet"]
    content = saved(book["Sheet"])
    for flags in "", "--sheet 2":
        assert_array_equal(read(content, flags).values, VALUES)
    with pytest.raises(FileError, match="'picture' is a chart.*one of 'folded', 'Sheet'$"):
        read(content, "--sheet 1")


def test_a_number_beyond_the_dates_stays_a_number(read):
    sheet = table(A2=1.5e9)
    sheet["A2"].number_format = "yyyy-mm-dd"
    assert read(saved(sheet), "--columns a,b,c").values[0, 0] == 1.5e9


def test_escaped_characters_are_decoded(read):
    assert read(saved(table(A1="net_x000D_\nmass", A2="1.5_x000D_"))).columns[0] == "net mass"
    assert read(saved(table(A1="pos_x1234_a"))).columns[0] == "pos_x1234_a"


def test_cells_need_no_addresses_and_the_stated_size_may_be_wrong(read):
    def bare(xml):
        return re.sub(r' r="\w+"', "", xml).replace('ref="A1:C5"', 'ref="A1:B2"')

    assert_array_equal(read(saved(table(), edit=bare)).values, VALUES)


def test_strict_open_xml_is_named(read):
    with zipfile.ZipFile(io.BytesIO(saved(table()))) as source:
        parts = {name: source.read(name).decode() for name in source.namelist()}
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, xml in parts.items():
            usual = r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
            archive.writestr(name, re.sub(usual, r"purl.oclc.org/ooxml/\1", xml))
    with pytest.raises(FileError, match="Strict Open XML.*save it as"):
        read(out.getvalue())


def test_scattered_values_are_refused(read):
    sheet = table()
    for i in range(6, 1500):
        sheet.cell(i, i, 1.5)
    with pytest.raises(FileError, match="scattered.*--lines"):
        read(content := saved(sheet))
    assert_array_equal(read(content, "--lines 1-5").values, VALUES)


def test_the_unpacked_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(_workbook, "_FREE_BYTES", 2**10)
    assert_array_equal(read(saved(table())).values, VALUES)
    with pytest.raises(FileError, match="would unpack to 4 MiB.*CSV"):
        read(saved(table(), edit=lambda xml: xml + " " * 2**22))
    monkeypatch.setattr(_workbook, "_MOST_BYTES", 2**10)
    with pytest.raises(FileError, match="would unpack"):
        read(saved(table()))
