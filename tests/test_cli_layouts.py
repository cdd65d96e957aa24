"""Several header rows, transposed tables, and codes for missing values."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gcvx.cli._codes import missing_codes
from gcvx.cli._errors import FileError
from tests.test_cli_read import BODY, CLEAN, VALUES, labelled, reader

ABC, WAVES = ("a", "b", "c"), ("400", "402.5", "410")
STATISTIC_NAMES = ("min", "max", "mean")
LOGGED = "".join(f'"2024-05-0{i + 1} 10:00",{row}\n' for i, row in enumerate(BODY.splitlines()))
CLASSED = BODY.replace("\n", ",oak\n")
LOGGER = "TIMESTAMP,a,b,c\nTS,Volts,Deg C,W/m^2\n,Min,Avg,Smp\n" + LOGGED


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def as_sheet(text):
    def cell(word):
        return float(word) if re.fullmatch(r"-?[\d.]+", word) else word.strip('"') or None

    return {"s": [[cell(word) for word in line.split(",")] for line in text.splitlines()]}


def advice(read, content, flags, pattern):
    with pytest.raises(FileError) as caught:
        read(content, flags)
    return re.search(pattern, str(caught.value))[0]


FORMS = {"comma": str, "tab": lambda text: text.replace(",", "\t"), "sheet": as_sheet}
HEADERS = {
    "types": ("400,402.5,410\ncontinuous,continuous,continuous\n,,\n" + BODY, WAVES),
    "short types and flags": ("400,402.5,410,tree\nc,c,c,d\n,,,class\n" + CLASSED, WAVES),
    "names, types and flags": ("a,b,c,tree\nc,c,c,d\n,,,class\n" + CLASSED, ABC),
    "title, numbers, units": ("Scan 4\ntime,400,402.5,410\n,nm,nm,nm\n" + LOGGED, WAVES),
    "settings, numbers, units": ("Gain,2\n\n400,402.5,410\n[-],[-],[-]\n" + BODY, WAVES),
    "long title": ("TOA5,Hill,CR1000,1234,Std.32,CPU:met.CR1,5678,Table1\n" + LOGGER, ABC),
    "title as long as the names": ("TOA5,Hill,CR1000,Table1\n" + LOGGER, ABC),
    "units": ("a,b,c\nkg,m,s\n" + BODY, ABC),
    "units in brackets": ("a,b,c\n(furlong),(peck),(1)\n" + BODY, ABC),
    "percentages as names": ("5%,50%,95%\n" + BODY, ("5%", "50%", "95%")),
    "thousands as a unit": ("a,b,c\n(%),($),($000)\n" + BODY, ABC),
    "a year in brackets": ("Returns\n(2024)\n" + CLEAN, ABC),
    "units set apart": ("a,b,c\n\nkg,m/s,hPa\n" + BODY, ABC),
    "units under an empty corner": (",a,b,c\nunit,kg,m,s\n" + LOGGED, ABC),
    "types and units": ("a,b,c\nfloat,int,double\nkg,m,s\n" + BODY, ABC),
    "groups above statistics": ("day,low,low,high\nday,min,max,mean\n" + LOGGED, STATISTIC_NAMES),
    "title apart from statistics": ("Report,May,final\n\nmin,max,mean\n" + BODY, STATISTIC_NAMES),
    "names like statistics": ("Report\nmin,max,mean\n" + BODY, STATISTIC_NAMES),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("content", "names"), HEADERS.values(), ids=HEADERS)
def test_several_header_rows_are_read(read, content, names, form):
    table = read(form(content))
    assert table.columns == names
    assert_array_equal(table.values, VALUES)


STATISTICS = "s,a,b,c\n,kg,m,s\nMean,1,2,3\nStd. dev.,4,1,2\nMin,-9,-3,-7\n" + LOGGED
DOUBTS = {
    "three rows of words": ("a,b,c\nd,e,f\nx,y,z\n" + BODY, "", ABC),
    "two rows of words, and units": ("a,b,c\nx,y,z\nfoo,foo,foo\n" + BODY, "", ABC),
    "with lines left out": ("a,b,c\nx,y,z\n" + BODY + "1,2,3\n", "--lines 1-6", ABC),
    "numbers, and unknown units": ("400,402.5,410\nAbs,Abs,Abs\n" + BODY, "", WAVES),
    "numbers, and an empty row": ("400,402.5,410\n,,\n" + BODY, "", WAVES),
    "names, numbers, units": ("a,b,c\n400,402.5,410\nnm,nm,nm\n" + BODY, "", ABC),
    "numbers in the title": ("Range,400,700\n" + LOGGER, "", ABC),
    "numbers in the title, and as names": (
        "Range,1,9\n400,402.5,410\nc,c,c\n" + BODY,
        "",
        WAVES,
    ),
    "tables above and below": ("7,8,9\n1,5,2\n" + CLEAN + "x,y,z\n1,2,3\n", "", ABC),
    "the columns' numbers": ("a,b,c\n(1),(2),(3)\n" + BODY, "", ABC),
    "statistics above": (STATISTICS, "", ABC),
    "statistics below": (labelled("s", "wxyz") + "Min,1,2,3\nMax,4,5,9\n", "", ABC),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("content", "flags", "names"), DOUBTS.values(), ids=DOUBTS)
def test_the_first_hint_works_and_keeps_the_names(read, content, flags, names, form):
    hint = advice(read, form(content), flags, r"--header|--lines [\d,-]*[\d-]")
    table = read(form(content), hint)
    assert table.columns == names
    assert_array_equal(table.values, VALUES)


def test_data_are_not_taken_for_a_header(read):
    faulty = "a,b,c\n9,8,6\nERR,ERR,ERR\n" + BODY
    table = read(faulty, advice(read, faulty, "", "--na") + " ERR --drop-missing rows")
    assert_array_equal(table.values, [[9, 8, 6], *VALUES])
    assert len(read(labelled("who", ["Max", "Ann", "Min", "Bo"])).rows) == 4


@pytest.mark.parametrize("above", ["9,8,6\n", "a,b,c\n9,8,6\n", CLEAN])
@pytest.mark.parametrize("row", ["<1.5,<2,<3", "1.5 kg,2 kg,3", "1.5%,2%,3%"])
def test_a_row_of_decorated_numbers_is_blamed_on_its_spelling(read, above, row):
    with pytest.raises(FileError, match=r"1\.5.*not a plain number"):
        read(f"{above}{row}\n{BODY}")


def test_numbers_below_the_names_are_pointed_out(read):
    content = "a,b,c\n400,500,600\n" + "0.1,0.5,0.3\n0.4,0.2,0.7\n" * 3
    hint = re.search(r"Kept line 2 .*(--lines \S+)\.", " ".join(read(content).notes))[1]
    assert read(content, hint).values.max() == 0.7


def test_one_hint_leaves_out_every_label_column(read):
    rows = [f"2024,{i},{row}\n" for i, row in enumerate(BODY.splitlines())]
    content = "Year,No,a,b,c\n" + "".join(rows)
    assert_array_equal(read(content, advice(read, content, "", r"--exclude \S*\w")).values, VALUES)


TURNED = "a,1.5,4,-7.25,2.5\nb,-2.25,0.5,8,9.5\nc,1300.5,-6.5,0.125,3\n"


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (TURNED, ""),
        ("gene,s1,s2,s3,s4\n" + TURNED, ""),
        (",0,1,2,3\n" + TURNED, ""),
        ("s1,s2,s3,s4\n" + TURNED, ""),
        ("Results\nYear,2024\n\n" + TURNED + "\nSource: a survey\n", ""),
        (re.sub(r"(?m)^\w", r"\g<0>,kg", TURNED), ""),
        ("x,5,6,1,2\n" + TURNED, "--lines 2-"),
        ("x,5,6,1,2\n" + TURNED, "--columns a,b,c"),
        (TURNED.replace("\n", ",7\n"), "--fields 1-5"),
    ],
)
def test_transposed_tables(read, content, flags, form):
    table = read(form(content), f"--transpose {flags}")
    assert table.columns == ABC
    assert_array_equal(table.values, VALUES)


def test_transposed_arrays_and_bare_numbers(read):
    array = np.array(VALUES).T * (1 + 2j)
    assert_array_equal(read(array, "--transpose").values, array.T)
    assert_array_equal(read(array, "--transpose --lines 2- --fields 1-3").values, array[1:, :3].T)
    assert_array_equal(read(re.sub(r"(?m)^\w,", "", TURNED), "--transpose").values, VALUES)


def test_messages_about_a_transposed_table_count_fields(read):
    content = "s,w,x,y,z,Total\n" + TURNED.replace("\n", ",7\n")
    hint = advice(read, content, "--transpose", r"(?<=field 6 looks).*?--fields [\d-]+").split()
    table = read(content, f"--transpose {hint[-2]} {hint[-1]}")
    assert table.notes[0] == "Used 4 rows (fields 2-5) and 3 columns: a, b, c."
    with pytest.raises(FileError, match="'a' has 'line down' on field 3.*--na 'line down'"):
        read(TURNED.replace(",4,", ",line down,"), "--transpose")
    with pytest.raises(FileError, match="line 2 has 4 fields where another has 5.*--lines"):
        read(TURNED.replace("0.5,8,", "8,"), "--transpose")
    with pytest.raises(FileError, match="--fields goes with --transpose"):
        read(CLEAN, "--fields 1-2")


def coded(code, share=0.15, draw=lambda rng, shape: rng.uniform(10, 30, shape)):
    rng = np.random.default_rng(0)
    x = draw(rng, (80, 4)).astype(float)
    return np.where(rng.random(x.shape) < share, code, x)


CODED = {
    "low": (coded(-200), [-200]),
    "high": (coded(9999), [9999]),
    "fraction": (coded(-77.7), [-77.7]),
    "largest float": (coded(np.finfo(float).min), [np.finfo(float).min]),
    "most cells": (coded(-200, 0.7), [-200]),
    "once in each column": (np.where(np.eye(80, 4), -200, coded(0, 0)), [-200]),
    "twice": (np.where(np.eye(80, 4) * [1, 1, 0, 0], 1e6, coded(0, 0)), [1e6]),
    "amid another column": (np.c_[coded(-200), np.linspace(-900, 900, 80)], [-200]),
    "beside a wilder value": (np.r_[coded(-200), [[-5e4, 20, 20, 20]]], [-200]),
    "two codes": (np.r_[coded(-200), coded(888, 0.05)], [-200, 888]),
    "ratings": (coded(99, draw=lambda rng, shape: rng.integers(1, 6, shape)), [99]),
    "yes or no": (coded(-9, draw=lambda rng, shape: rng.integers(0, 2, shape)), [-9]),
    "zero": (coded(0, draw=lambda rng, shape: rng.normal(1013, 8, shape)), [0]),
    "the only negative": (coded(-200, draw=lambda rng, shape: rng.uniform(50, 350, shape)), [-200]),
    "complex": (coded(-200) + 1j * (coded(-200) > 0), [-200]),
}


@pytest.mark.parametrize(("values", "codes"), CODED.values(), ids=CODED)
def test_a_value_repeated_far_from_the_rest_is_found(values, codes):
    assert missing_codes(values) == codes


@pytest.mark.parametrize("code", [-200, -77.7, 9.96921e36, -1e30])
@pytest.mark.parametrize("form", ["text", "commas", "float32"])
def test_a_code_is_an_error_whose_remedies_work(read, code, form):
    x = coded(code)
    text = "a;b;c;d\n" + "".join(";".join(map(repr, row)) + "\n" for row in x.tolist())
    content = {"text": text, "commas": text.replace(".", ","), "float32": np.float32(x)}[form]
    pattern = rf"in {(x == code).sum()} cells.*use (--na \S+) with.*use (--keep \S+)$"
    na, keep = re.search(pattern, advice(read, content, "", ".*")).groups()
    assert len(read(content, f"{na} --drop-missing rows").rows) == (x != code).all(1).sum()
    for flags in keep, f"--keep {code}":
        assert_array_equal(np.float32(read(content, flags).values), np.float32(x))


def test_each_code_is_settled_by_itself(read):
    x = CODED["two codes"][0]
    assert advice(read, x, "", "--keep.*") == "--keep -200 --keep 888"
    assert advice(read, x, "--keep 888", "--keep.*") == "--keep -200"
    table = read(x, "--keep 888 --na -200 --drop-missing rows")
    assert_array_equal(table.values, x[(x != -200).all(1)])


ORDINARY = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "t": lambda rng, shape: rng.standard_t(rng.integers(1, 6), shape),
    "0/1": lambda rng, shape: 1.0 * (rng.random(shape) < rng.random(shape[1])),
    "counts": lambda rng, shape: 1.0 * rng.poisson(10 ** rng.uniform(-1, 2, shape[1]), shape),
    "rounded": lambda rng, shape: rng.standard_normal(shape).round(rng.integers(3)),
    "zeros": lambda rng, shape: rng.standard_t(3, shape) * (rng.random((shape[0], 1)) < 0.7),
    "rare events": lambda rng, shape: np.r_[np.zeros((4000, shape[1])), rng.normal(50, 1, shape)],
    "constant": lambda rng, shape: np.c_[rng.standard_normal(shape), np.full(shape[0], 1e3)],
}


@pytest.mark.parametrize("name", ["randhie", "fair"])
def test_surveys_have_no_codes(name):
    data = getattr(pytest.importorskip("statsmodels.api").datasets, name).load_pandas().data
    assert missing_codes(data.to_numpy(float)) == []


@pytest.mark.parametrize("draw", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_data_have_no_codes(draw):
    rng = np.random.default_rng(0)
    for _ in range(150):
        assert missing_codes(draw(rng, (rng.integers(15, 200), rng.integers(1, 9)))) == []
