"""`gcvx outliers --reference`."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gcvx

from .helpers import sample
from .test_cli import run, strict  # noqa: F401

# ruff: noqa: F811
X = sample(0, 40, 3)
Y = np.array([[0.5, -0.25, 0.125], [700.5, -900.25, 800.5], [-0.75, 0.5, 0.25]])
OLD, NEW = (pd.DataFrame(values, columns=list("abc")) for values in (X, Y))
COMMAND = "outliers new.csv --reference old.csv"


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    save(OLD, NEW)


def save(old, new, **options):
    for table, name in (old, "old.csv"), (new, "new.csv"):
        if isinstance(table, str):
            Path(name).write_text(table, encoding="utf-8")
        else:
            table.to_csv(name, index=False, **options)


@pytest.fixture
def judge(run):
    """Check a command against the library, and give its rows and its notes."""

    def call(flags="", x=X, y=Y, command=COMMAND, **options):
        out, err = run(f"{command} --json {flags}")
        rows, fit = pd.DataFrame(strict(out)["rows"]), gcvx.estimate(x, **options)
        y = np.array(y) * 1.0
        assert_allclose(rows.pvalue, fit.pvalues(y))
        assert_allclose(rows.distance, np.sqrt(fit.mahalanobis(y)))
        assert all(re.search(r"(old|new|both)\.", line) for line in err.splitlines()), err
        return rows, err

    return call


@pytest.mark.slow
def test_every_format_has_the_new_rows(run, judge):
    save(OLD, NEW.assign(name=["u", "v", "w"])[["c", "name", "a", "b"]])
    rows, err = judge("--level 0.1")
    assert rows.label.tolist() == ["u", "v", "w"] and rows.line.tolist() == [2, 3, 4]
    assert rows.outlier.tolist() == [False, True, False]
    assert "Flagged 1 of 3 rows" in err and "new.csv: Left out name" in err
    text = run(f"{COMMAND} --csv --output o.csv --plot o.png")[0]
    assert text == Path("o.csv").read_text(encoding="utf-8")
    assert_allclose(pd.read_csv(io.StringIO(text)).pvalue, rows.pvalue)
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")


def test_the_reference_is_trimmed_only_on_request(judge):
    x = np.r_[X[:6] / 100 + 500.1, X[6:]]
    save(pd.DataFrame(x, columns=OLD.columns), NEW)
    assert "Trimmed" not in judge(x=x)[1]
    assert "reference old.csv: Trimmed" in judge("--trim 0.4", x, trim=0.4)[1]


@pytest.mark.parametrize(
    "text, y",
    [
        ("c,b,a\n3,2,1\n", [[1, 2, 3]]),
        ("a,b,c\n1,7,202401\n2,7,202402\n3,7,202403\n", [[i, 7, 202400 + i] for i in (1, 2, 3)]),
        ("id,a,b,c,id,cost,\n1,1,2,3,x,$5,\n2,4,5,6,7,=A1,8\n", [[1, 2, 3], [4, 5, 6]]),
        (
            "p,q,r,s,a,b,c\nw,x,y,z,1,2,3\n1,1,1,1,4,5,6\nw,x,y,z,7,8,0\n2,2,2,2,1,1,1\n",
            [[1, 2, 3], [4, 5, 6], [7, 8, 0], [1, 1, 1]],
        ),
        ('Batch 7\n\nb;a;c;x\n2,5;1;3;"1.5"\n', [[1, 2.5, 3]]),
        ('"a" "b" "c"\n"r1" 1 2 3\n', [[1, 2, 3]]),
    ],
)
def test_a_few_rows_are_read_whatever_they_look_like(judge, text, y):
    save(OLD, text)
    judge(y=y)


def test_numeric_names_need_no_flag_for_the_new_rows(judge):
    save(OLD.set_axis([400, 500, 600], axis=1), "600,400,500\n3,1,2\n")
    judge("--reference-header", y=[[1, 2, 3]])


def test_a_code_among_the_new_rows_is_a_note(run, judge):
    save(OLD, "a,b,c\n1,-999,3\n")
    assert "new.csv: -999 may stand for" in judge(y=[[1, -999, 3]])[1]
    assert "may stand" not in judge("--keep -999", y=[[1, -999, 3]])[1]
    judge("--na -999 --missing use", y=[[1, np.nan, 3]], missing="use")
    save(OLD.replace(X[0, 0], -999), NEW)
    assert "error: reference old.csv: -999 may stand for" in run(COMMAND, 1)[1]


def test_a_name_need_only_be_where_it_makes_sense(run, judge):
    save(OLD.assign(year=2020, serial=X[:, 0]), NEW.assign(serial=[7, 8, 9], shift=1))
    for flags in "--label serial --exclude year,shift", "--label 4 --columns a,b,c":
        assert judge(flags)[0].label.tolist() == ["7", "8", "9"]
    assert judge("--label shift --exclude 4-5")[0].label.tolist() == ["1"] * 3
    assert "no column 'yaer'" in run(f"{COMMAND} --exclude yaer", 1)[1]


@pytest.mark.parametrize(
    "names, new, words",
    [
        (["a", "b", "c", "d"], NEW, "new.csv: it lacks 'd' of reference old.csv"),
        (["a", "b", "c", "d e"], NEW.assign(x=1)[list("xcba")], "lacks 'd e'"),
        (["a", "b", "c", "d e"], NEW.assign(**{"d e": [1, "x", 2]}).iloc[:, ::-1], "among numbers"),
        (["a", "b", "c", "d"], NEW.assign(d=1)[list("dabcd")], "'d' cannot be matched"),
        (["a", "b", "c", "d", "d"], NEW.assign(d=1), "'d' cannot be matched"),
        (["a", "b", "c", "", "e"], NEW.assign(**{"": 1}), "lacks 'e'"),
    ],
)
def test_the_advice_to_exclude_works(run, judge, names, new, words):
    save(pd.DataFrame(np.c_[X, X**2][:, : len(names)], columns=names), new)
    flags, errors = "", []
    for _ in range(1 + ("" in names)):
        errors.append(run(f"{COMMAND} {flags}", 1)[1])
        flags += re.search(r" --exclude [\w,]+", errors[-1])[0]
    assert words in errors[0]
    judge(flags)


def test_files_without_names_match_by_position(run, judge):
    save(OLD, "1,2,3\n2.5,1.5,0.5\n", header=False)
    assert "by position" in judge(y=[[1, 2, 3], [2.5, 1.5, 0.5]])[1]
    np.save("old.npy", np.c_[X[:, 0] ** 2, X])
    np.save("new.npy", np.c_[np.full(3, np.nan), Y])
    judge("--exclude 1", command="outliers new.npy --reference old.npy")
    assert (
        "4 columns and reference old.csv has 3" in run("outliers new.npy --reference old.csv", 1)[1]
    )
    np.save("new.npy", Y * 1j)
    assert "complex" in run("outliers new.npy --reference old.csv", 1)[1]


@pytest.mark.parametrize("table, name", [(OLD, "old.csv"), (NEW, "new.csv")])
def test_names_in_one_file_alone_are_refused(run, judge, table, name):
    table.to_csv(name, index=False, header=False)
    assert "by position with --no-header" in run(COMMAND, 1)[1]
    judge("--no-header")


def test_places_are_one_file_s_and_formats_both_files(run, judge):
    pd.concat([OLD, NEW]).to_csv("both.csv", index=False)
    judge("--lines 1,42- --reference-lines 1-41", command="outliers both.csv --reference both.csv")
    with pd.ExcelWriter("both.xlsx") as book:
        NEW.to_excel(book, sheet_name="new", index=False)
        OLD.to_excel(book, sheet_name="old", index=False)
    judge("--sheet new", command="outliers both.xlsx --reference old.csv")
    line = "outliers new.csv --reference both.xlsx"
    assert "choose one with --reference-sheet" in run(line, 1)[1]
    judge("--reference-sheet old", command=line)
    OLD.T.to_csv("old.csv", header=False, sep="!")
    judge("--reference-transpose --reference-sep !")
    NEW.T.to_csv("new.csv", header=False, sep="!")
    judge("--transpose --sep !")
    OLD.to_csv("old.csv", index=False, sep="!")
    judge("--transpose --sep ! --no-reference-transpose")


def with_gap(table, i, j):
    table = table.copy()
    table.iloc[i, j] = np.nan
    return table


def test_rows_with_gaps_in_either_file(run, judge):
    old, new = with_gap(OLD, 0, 0), with_gap(NEW, 1, 1)
    save(OLD, new)
    assert "error: new.csv: 1 missing cell" in run(COMMAND, 1)[1]
    save(old, new)
    assert "error: reference old.csv: 1 missing cell" in run(COMMAND, 1)[1]
    assert judge("--drop-missing rows", X[1:], Y[::2])[0].line.tolist() == [2, 4]


@pytest.mark.slow
def test_gaps_in_both_files_are_used(judge):
    save(old := with_gap(OLD, 0, 0), new := with_gap(NEW, 1, 1))
    judge("--missing use", old.to_numpy(), new, missing="use")


def test_a_last_row_with_only_other_numbers_is_no_footnote(run):
    save(OLD, "a,b,c,n\n1,2,3,5\n,,,6\n")
    assert "first on line 3" in run(COMMAND, 1)[1]


def test_a_column_with_a_gap_in_either_file_is_dropped_from_both(judge):
    save(with_gap(OLD.assign(d=X[:, 0] ** 2, e=X[:, 1] ** 2), 0, 3), NEW.assign(e=[1, np.nan, 2]))
    err = judge("--drop-missing columns")[1]
    assert "old.csv: Left out d: missing cells." in err
    assert "old.csv: Left out e: missing cells in new.csv." in err


def test_rows_of_the_reference_are_pointed_out(judge):
    save(OLD, pd.concat([NEW, OLD[:2]]))
    assert "Judged as new 2 rows (lines 5-6)" in judge(y=np.r_[Y, X[:2]])[1]


def test_the_library_s_messages_name_the_reference(run):
    save(OLD[:1], NEW)
    assert "error: reference old.csv: " in run(COMMAND, 1)[1]


@pytest.mark.parametrize("name", ["old", "new"])
@pytest.mark.parametrize("flag, ending", [("--output", "csv"), ("--plot", "svg")])
def test_neither_input_is_replaced(run, name, flag, ending):
    path = Path(f"{name}.csv").rename(f"{name}.{ending}")
    before, line = path.read_bytes(), COMMAND.replace(f"{name}.csv", path.name)
    assert "input file" in run(f"{line} {flag} {path}", 1)[1]
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "line, words",
    [
        ("outliers new.csv --reference-lines 2-", "goes with --reference"),
        ("outliers new.csv --reference none.csv", "cannot read reference none.csv"),
        (f"{COMMAND} --reference-lines x", "--reference-lines takes ranges"),
        (f"{COMMAND} --label z", "new.csv: there is no column 'z'"),
    ],
)
def test_refusals(run, line, words):
    assert words in run(line, 1)[1]
