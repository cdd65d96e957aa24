"""Files as people save them give the right numbers, or a message with the cause and a flag."""

import argparse
import datetime
import gzip
import io
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gcvx.cli._errors import FileError
from gcvx.cli._read import read_table
from gcvx.cli._read_flags import add_read_arguments, read_options

DATA = Path(__file__).parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the folder of real data is absent")

VALUES = [[1.5, -2.25, 1300.5], [4.0, 0.5, -6.5], [-7.25, 8.0, 0.125], [2.5, 9.5, 3.0]]
BODY = "1.5,-2.25,1300.5\n4,0.5,-6.5\n-7.25,8,0.125\n2.5,9.5,3\n"
CLEAN = "a,b,c\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
DATES = ["2024-01-31", "29.02.2024", "3/31/2024", "30 Apr 2024"]


def labelled(name, labels):
    """Put a first column before the clean table; with no name, the header is a field short."""
    rows = [f"{label},{row}\n" for label, row in zip(labels, BODY.splitlines(), strict=True)]
    return ("" if name is None else f"{name},") + "a,b,c\n" + "".join(rows)


def read_with_flags(path, flags=""):
    parser = argparse.ArgumentParser()
    command = parser.add_subparsers().add_parser("fit")
    command.add_argument("file")
    add_read_arguments(command)
    args = parser.parse_args(["fit", *shlex.split(flags), str(path)])
    return read_table(args.file, **read_options(args))


def reader(tmp_path):
    """A function from a file's content and the flags to its table."""

    def save_and_read(content, flags=""):
        path = tmp_path / "data"
        if isinstance(content, np.ndarray):
            with path.open("wb") as file:
                np.save(file, content)
        elif isinstance(content, dict):
            book = openpyxl.Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_with_flags(path, flags)

    return save_and_read


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


SAME = {
    "clean": CLEAN,
    **{f"sep {sep!r}": CLEAN.replace(",", sep) for sep in [";", "\t", "|", "  ", ", ", ",\t"]},
    **{f"commas {sep!r}": GERMAN.replace(";", sep) for sep in [";", "\t", " "]},
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-32"]},
    "utf-16-be": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "quoted commas": re.sub(r"[^;\n]+", r'"\g<0>" ', GERMAN).replace(";", ","),
    "thousands commas": CLEAN.replace("1300.5", '"1,300.5"'),
    "thousands points": GERMAN.replace("1300", "1.300"),
    "thousands spaces": GERMAN.replace("1300", "1\u202f300"),
    "brackets": re.sub(r"-([\d.]+)", r"(\1)", CLEAN),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CLEAN),
    "dollars": re.sub(r"[\d.]+", r"$\g<0>", CLEAN),
    "accounts": re.sub(r"-([\d.]+)", r"$ (\1)", CLEAN).replace("1300.5", '" $1,300.50 "'),
    "euros": re.sub(r"[\d,]+", "\\g<0>\xa0€", GERMAN).encode("cp1252"),
    "percentages": "a,b,c\n150%,-225%,1300.5\n400%,50 %,-6.5\n(725%),8e2%,0.125\n250%,950%,3\n",
    "total": labelled("s", "wxyz") + "Total,0.75,15.75,1297.125\n",
    "rounded total among identifiers": labelled("id", range(4)) + "Total,0.8,,1297\n",
    "rownames": labelled("rownames", [1, 2, 5, 6]),
    "identifiers": labelled("ID", [7, 3, 19, 4]),
    "index": labelled("index", range(10, 14)),
    "day numbers": labelled("Date", [45322, 45351.5, 45322, 45400]),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "titles": "Results for 2024, final\nYear,2024\n\n" + CLEAN,
    "padded title": "Results,,\n" + CLEAN,
    "footnote": CLEAN + "\nSource: a survey of 2024\n",
    "units": "a,b,c\nkg,kg,m\n" + BODY,
    "no units": "a,b,c\n-,-,-\n" + BODY,
    "group names": "left,,right\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing below the header": "a,b,c\n" + BODY.replace("\n", ",\n"),
    "trailing once": CLEAN.replace("-6.5", "-6.5,"),
    "savetxt": "# " + CLEAN,
    "savetxt with blanks": "# " + CLEAN.replace(",", " "),
    "dates": labelled("when", DATES),
    "labels": labelled("site", ["Site 1", '"x, y"', '"two\nlines"', "a;b"]),
    "a NUL in a label": labelled("site", ["w\0", "x", "y", "zz"]),
    "a NUL, and a byte fewer": labelled("site", ["w\0", "x", "y", "z"]),
    "short header": labelled(None, "wxyz"),
    "R row numbers": labelled(None, ['"1"', '"2"', '"3"', '"4"']),
    "pandas index": labelled("", range(4)),
    "empty column": labelled("gone", ["N/A", "", "NaN", "NA"]),
    "sheet": {"s": [["Title"], [], [None, "a", "b", "c"], *([None, *row] for row in VALUES)]},
    "sheet of notes": {"notes": [["About"]], "s": [list("abc"), *VALUES]},
    "sheet with text numbers": {"s": [line.split(";") for line in GERMAN.splitlines()]},
    "sheet with dates": {
        "s": [list("dabc"), *([datetime.date(2024, 1, 5), *row] for row in VALUES)]
    },
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_other_spellings_give_the_same_table(read, content):
    table = read(content)
    assert_array_equal(table.values, np.array(VALUES), strict=True)
    assert table.columns == ("a", "b", "c")


# The content, the cause that the message gives, and the flags that settle it.
SETTLED = {
    "YYYYMM": (labelled("m", [202411, 202412, 202501, 202502]), "YYYYMM", "--exclude m"),
    "YYYYMMDD": (labelled("d", [20240131, 20240229] * 2), "YYYYMMDD", "--exclude d"),
    "counter": (labelled("n", range(1, 5)), "row counter", "--exclude n"),
    "repeated identifiers": (labelled("ID", [7, 3, 7, 4]), "identifiers", "--exclude ID"),
    "index that skips": (labelled("index", [100, 102, 107, 109]), "row numbers", "--exclude index"),
    "row names": (labelled(None, [7, 3, 19, 4]), "row names", "--exclude 1"),
    "units": (labelled("p", ["1 kg", "2.5 g"] * 2), "'1 kg' on line 2", "--exclude p"),
    "some percentages": (labelled("p", ["1%", "2.5"] * 2), "'1%'.*'2.5'.*units", "--exclude p"),
    "one percentage": (labelled("p", [3, "1%", 2, 7]), "'1%' on line 3", "--exclude p"),
    "currencies": (labelled("p", ["$1", "2 €"] * 2), "different units", "--exclude p"),
    "mixed labels": (labelled("p", ["x", 2, "y", "z"]), "among numbers", "--exclude p"),
    "second table": (CLEAN + "\nx,y,z\n1,2,3\n", "second table", "--lines 1-6"),
    "table above": ("x,y,z\n1,2,3\n" + CLEAN, "second table", "--lines 3-"),
    "total": (labelled("s", "wxyz") + "Total,1,2,3\n", "total", "--lines 1-5"),
    "bare total": (CLEAN + "0.75,15.75,1297.125\n", "total", "--lines 1-5"),
    "two headers": ("a,b,c\nx,y,z\n" + BODY, "each be the column names", "--lines 1,3-"),
    "cut short": (CLEAN + "1,2", "line 6 has 2 fields", "--lines 1-5"),
    "too long": (CLEAN + "1,234.5,2,3\n", "line 6 has 4 fields", "--lines 1-5"),
    "open quote": (CLEAN + '"1,2,3\n4,5,6\n', "line 6 cannot be split", "--lines 1-5"),
    "stray quotes": (CLEAN + '"1,2,3\n"4,5,6\n', "line 6 cannot be split", "--lines 1-5"),
    "stray text": (CLEAN + "1,oops,3\n", "'oops' on line 6", "--na oops --drop-missing rows"),
    "faulty last row": (CLEAN + "1,x,x\n", "'x' on line 6", "--na x --drop-missing rows"),
    "faulty first row": ("a,b,c\n1,x,x\n" + BODY, "'x' on line 2", "--na x --drop-missing rows"),
    "group names": ("nm,nm,nm\n1102,1104,1106\n" + BODY, "line 2 may be", "--header"),
    "infinite": (CLEAN + "1,-inf,3\n", "infinite on line 6", "--na -inf --drop-missing rows"),
    "blank": (CLEAN + "1,,\n", "2 missing cells.*4 of 5 rows.*1 of 3", "--drop-missing rows"),
    "blank column": (labelled("x", [1, 5, "", 2]), "1 in x", "--drop-missing columns"),
    "odd separator": (CLEAN.replace(",", "~"), "found no numbers", "--sep ~"),
    "sheets": ({"x": [[1, 2]], "y": [list("abc"), *VALUES]}, "several sheets", "--sheet y"),
    "formula": (
        {"s": [list("abcd"), *([*row, "=A2*2"] for row in VALUES)]},
        "no saved result",
        "--exclude d",
    ),
}


@pytest.mark.parametrize(("content", "cause", "flags"), SETTLED.values(), ids=SETTLED)
def test_doubt_names_the_flag_that_settles_it(read, content, cause, flags):
    with pytest.raises(FileError, match=cause) as caught:
        read(content)
    assert flags.split()[0] in str(caught.value)
    assert "\n" not in str(caught.value)
    assert_array_equal(read(content, flags).values, VALUES)


@pytest.mark.parametrize("names", ["1102,1104,1106", "0,1,2", "2019,2020,2023", "a,2020,2021"])
def test_numeric_header_needs_a_flag(read, names):
    with pytest.raises(FileError, match="--header or --no-header"):
        read(f"{names}\n{BODY}")
    table = read(f"{names}\n{BODY}", "--header")
    assert table.columns == tuple(names.split(","))
    assert_array_equal(table.values, VALUES)


def test_one_column_of_decimal_commas(read):
    assert_array_equal(read("a\n1,5\n7,2\n", "--sep space").values, [[1.5], [7.2]])


def test_blanks_between_decimal_commas_are_not_thousands_marks(read):
    assert_array_equal(read("a b\n1,5 200,5\n7,2 310,1\n").values, [[1.5, 200.5], [7.2, 310.1]])


def test_no_header(read):
    assert read(BODY).columns == ("column 1", "column 2", "column 3")
    assert_array_equal(read(BODY).values, VALUES)
    assert_array_equal(read("0,1,2\n" + BODY, "--no-header").values, [[0, 1, 2], *VALUES])


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("a;b\n1,234;5\n7;2\n", 1234, 1.234),
        ('a,b\n"1,234",5\n7,2\n', 1234, 1.234),
        ("a;b\n1.234;5\n7;2\n", 1.234, 1234),
        ("a\tb\n1.234\t5\n7\t2\n", 1.234, 1234),
    ],
)
def test_three_digits_after_a_mark_need_a_flag(read, content, point, comma):
    with pytest.raises(FileError, match="line 2, a.*--decimal"):
        read(content)
    assert read(content, "--decimal .").values[0, 0] == point
    assert read(content, "--decimal ,").values[0, 0] == comma


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        ("", "", "empty"),
        ("a,b,c\n", "", "no numbers"),
        ("a;b\n1,5;2.5\n3;4\n", "", "different decimal marks"),
        ("a;b\n1,5;2.500\n3;4\n", "", "thousands mark"),
        (CLEAN, "--decimal ,", "does not fit"),
        ("a,b\n1,5,2,5\n7,1,4,2\n", "", "2 fields but the rows below have 4"),
        ("a\n1,5\n7,2\n3,9\n", "", "decimal marks.*--sep"),
        ("499,686 500,351\n497,656 496,639\n", "", "decimal marks.*--sep"),
        ("a,b,c,d\n" + BODY, "", "4 names"),
        ("a,b,,a,b\n1,2,,3,4\n7,5,,1,9\n", "", "second table.*--columns"),
        ("a,b,c\n1%,2%,3%\n" + BODY, "", "line 2|lines 1 and 2"),
        (CLEAN + "1,(-2),3\n", "", "among numbers"),
        ("a,b,c\n(000),(000),($000)\n" + BODY, "", "line 2"),
        ("5%,95%\n1.5%,2%\n3%,1.5%\n", "", "--header or --no-header"),
        (CLEAN + "1,2$5,3\n", "", "among numbers"),
        (CLEAN + '1,2,"3', "", "line 6 cannot be split"),
        ("a;b\n$1,234;5\n$7;2\n", "", "thousands mark"),
        (CLEAN + "1,1_000,3\n", "", "1_000"),
        (CLEAN + "1,10\u00b2,3\n", "", "among numbers"),
        (CLEAN, "--columns d", "no column 'd'.*a, b, c"),
        (CLEAN, "--columns 2-9", "1 to 3"),
        (CLEAN, "--exclude 1-", "no column of numbers"),
        ("a,a,c\n" + BODY, "--columns a", "several columns"),
        (labelled("s", "wxyz"), "--columns s,a", "not a plain number"),
        ("a,b\n1,\n,2\n5,\n", "--drop-missing rows", "keeps 0 of 3 rows"),
        (CLEAN, "--lines 5-2", "--lines takes"),
        (CLEAN, "--sep ab", "--sep takes"),
        (CLEAN, "--encoding nonsense", "not a known"),
        (CLEAN, "--sheet 1", "xlsx"),
        ({"s": VALUES}, "--sheet t", "no sheet 't'"),
        (gzip.compress(CLEAN.encode(), mtime=0), "", "not text"),
        (b"PK\x03\x04 cut short", "", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "", "old or encrypted"),
        (b"\x93NUMPY", "", "cannot load"),
        (np.array([[{}, 1]], object), "", "cannot load"),
        (np.ones(3), "", "2-D"),
        (np.array([["a"]]), "", "2-D array of numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_refusals_name_the_cause(read, content, flags, cause):
    with pytest.raises(FileError, match=cause):
        read(content, flags)


def test_unreadable_path(tmp_path):
    for path in tmp_path, tmp_path / "absent.csv":
        with pytest.raises(FileError, match="cannot read"):
            read_table(path)


@pytest.mark.parametrize(
    ("cell", "sentinel"), [("-99.99", "-99.99"), ("-99.990", "-99.99"), ("-1E+30", "-1e30")]
)
def test_negative_sentinels(read, cell, sentinel):
    flags = f"--na {sentinel} --drop-missing rows"
    assert_array_equal(read(f"{CLEAN}1,{cell},3\n", flags).values, VALUES)
    assert_array_equal(read(f"{GERMAN}1;{cell.replace('.', ',')};3\n", flags).values, VALUES)
    assert_array_equal(read(np.float32([*VALUES, [1, cell, 3]]), flags).values, VALUES)


def test_a_usual_code_is_refused_even_once(read):
    with pytest.raises(FileError, match=r"line \d+, 'b'.*--na -99.99 .*--keep -99.99$"):
        read(CLEAN + "1,-99.99,3\n")
    assert read(CLEAN + "1,-99.99,3\n", "--keep -99,99").values[-1, 1] == -99.99
    with pytest.raises(FileError, match="--keep takes a number"):
        read(CLEAN, "--keep NA")
    with pytest.raises(FileError, match="both name -200"):
        read(CLEAN, "--keep -200 --na -200.0")


@pytest.mark.parametrize(
    ("flags", "indices"),
    [("--columns c,a", [2, 0]), ("--columns 2-", [1, 2]), ("--columns 1-3 --exclude b", [0, 2])],
)
def test_selection(read, flags, indices):
    table = read(CLEAN, flags)
    assert table.columns == tuple("abc"[j] for j in indices)
    assert_array_equal(table.values, np.array(VALUES)[:, indices])


def test_suspects_can_be_kept(read):
    assert read(labelled("n", range(4)), "--columns 1-4").columns == ("n", "a", "b", "c")
    assert read(labelled("s", ["w", "x", "Total", "z"]), "--lines 1-5").rows == (2, 3, 4, 5)
    assert read(SAME["index"], "--columns 1-4").columns == ("index", "a", "b", "c")
    assert read(SAME["total"], "--lines 1-6").rows == (2, 3, 4, 5, 6)
    assert "Left out 1 row (line 6): the total of the others." in read(SAME["total"]).notes


def test_percentages_are_the_nearest_floats(read):
    table = read("a;b\n0,7%;1\n0;5\n-1,1%;2\n")
    assert table.values[:, 0].tolist() == [0.007, 0, -0.011]
    assert "Read 1% as 0.01 in a." in table.notes


def test_quoted_cells_are_not_edited(read):
    table = read(labelled('"5"" , wide" ', [9, 2, 7, 1]) + '"1" ,2,3,4\n')
    assert table.columns[0] == '5" , wide'
    assert read(SAME["labels"] + "z,1,2,3\n").rows == (2, 3, 4, 6, 7)


def test_an_npz_archive_is_named(read):
    np.savez(archive := io.BytesIO(), x=VALUES)
    with pytest.raises(FileError, match="npz archive.*numpy.save"):
        read(archive.getvalue())


def test_notes_account_for_everything(read):
    table = read("Title\n" + labelled("d", DATES) + "2024-05-31,1,,3\nEnd\n", "--drop-missing rows")
    assert table.notes == (
        "Used 4 rows (lines 3-6) and 3 columns: a, b, c.",
        "Left out line 1: text above the data.",
        "Left out line 8: text below the data.",
        "Left out d: dates or times.",
        "Left out 1 row (line 7): missing cells.",
    )


def test_first_row_without_values_counts_as_missing(read):
    with pytest.raises(FileError, match="3 missing cells.*line 2"):
        read("a,b,c\nNA,NA,NA\n" + BODY)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("name", ["±", "°C", "µg/m³", "ÅÄÖ €", "année"])
def test_a_few_signs_do_not_mislead_the_choice_of_encoding(read, name, encoding):
    for end in "", "\n":  # Only an even number of bytes can pass for UTF-16.
        assert read(f"{name}\n-4.66\n2.89\n-5.00{end}".encode(encoding)).columns == (name,)


def test_numbers_are_names_beside_a_word_above_dates(read):
    body = "".join(f"2020-01-0{k},{k**3 % 7}.5,{k * k % 5},{k**5 % 11}\n" for k in range(1, 7))
    assert read("Date,30,7,90\n" + body).columns == ("30", "7", "90")
    with pytest.raises(FileError, match="may be column names"):
        read("2020_01_00,30,7,90\n" + body)


def test_encodings_keep_names(read):
    with pytest.raises(FileError, match="--encoding utf-16-le"):
        read(CLEAN.encode("utf-16-le"))
    assert read(CLEAN.encode("utf-16-le"), "--encoding utf-16-le").columns[0] == "a"
    assert read(CLEAN.replace("a", "\x81a").encode("latin-1")).columns[1] == "b"
    assert read(CLEAN.replace("a", "Größe").encode("latin-1")).columns[0] == "Größe"
    assert (
        read(CLEAN.replace("a", "Łódź").encode("cp1250"), "--encoding cp1250").columns[0] == "Łódź"
    )


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.complex64])
def test_npy(read, dtype):
    array = (np.array(VALUES) * (1 + 2j if dtype is np.complex64 else 1)).astype(dtype)
    wide = array.astype(np.promote_types(dtype, np.float64))
    assert_array_equal(read(array).values, wide, strict=True)
    assert_array_equal(read(array, "--columns 3,1 --lines 2-").values, wide[1:, [2, 0]])


def test_every_digit_is_kept(read):
    values = np.random.default_rng(0).standard_cauchy((20, 4)) * [1e-200, 1, 1e3, 1e200]
    assert_array_equal(read(pd.DataFrame(values).to_csv(index=False), "--header").values, values)


def test_missing_extra_is_named(read, tmp_path, monkeypatch):
    openpyxl.Workbook().save(book := io.BytesIO())
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert_array_equal(read(CLEAN).values, VALUES)
    with pytest.raises(FileError, match=re.escape('pip install ".[excel]"')):
        read(book.getvalue())


@needs_data
@pytest.mark.parametrize(
    "name", ["bushfire", "ecb_fx_returns", "eeg", "milk", "octane", "uavsar_complex", "wine"]
)
def test_clean_real_files_need_no_option(name):
    twin = pd.read_csv(DATA / f"{name}.csv")
    table = read_table(DATA / f"{name}.csv")
    assert table.columns == tuple(twin.columns)
    assert_allclose(table.values, twin.to_numpy(), rtol=1e-12)


@needs_data
@pytest.mark.parametrize("axis", ["rows", "columns"])
@pytest.mark.parametrize(
    ("name", "blanks"), [("managers", 142), ("PublicSchools", 1), ("eurofxref-hist", 0)]
)
def test_messy_real_files_give_their_cleaned_twins(name, blanks, axis):
    path = DATA / "messy" / f"{name}.csv"
    twin = pd.read_csv(path, index_col=0).dropna(axis=1, how="all")
    twin = twin.dropna(axis=int(axis == "columns"))
    if blanks:
        with pytest.raises(FileError, match=f" {blanks} missing cell.*--drop-missing {axis}"):
            read_table(path)
    table = read_table(path, drop_missing=axis if blanks else None)
    assert table.columns == tuple(twin.columns)
    assert_allclose(table.values, twin.to_numpy(), rtol=1e-12)
