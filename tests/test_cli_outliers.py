"""`gcvx outliers`, and `gcvx fit` with `--method`, `--trim` and `--missing`."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gcvx
from gcvx.cli._read import read_table

from .helpers import shared_file
from .test_cli import run, strict  # noqa: F401
from .test_trimming import clustered

X = clustered(0)
LABELS = ["=1+1", "007", "Škoda, $x$", *(f"car {i}" for i in range(37))]
# ruff: noqa: F811


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(X, LABELS, list("abcdefg")).rename_axis("name").to_csv("x.csv")


@pytest.mark.slow
def test_every_format_has_the_labels_and_the_librarys_numbers(run):
    pvalues = np.asarray(gcvx.estimate(X, trim=0.4).row_pvalues)
    out, err = run("outliers x.csv --label name --level 0.001 --json --output o.xlsx --plot o.png")
    rows = pd.DataFrame(strict(out)["rows"])
    assert rows.label.tolist() == LABELS and rows.line.tolist() == list(range(2, 42))
    np.testing.assert_allclose(rows.pvalue, pvalues)
    assert rows.outlier.tolist() == [True] * 8 + [False] * 32
    assert "Flagged 8 of 40 rows" in err and "lines 2-9" in err
    assert np.argsort(rows.distance).tolist() == np.argsort(-pvalues).tolist()
    cells = list(openpyxl.load_workbook("o.xlsx").active.iter_rows(min_row=2))
    assert [(row[0].value, row[0].data_type) for row in cells] == [(name, "s") for name in LABELS]
    assert [row[3].value for row in cells] == rows.pvalue.tolist()
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")
    text = run("outliers x.csv --exclude name --csv --output o.csv")[0]
    assert text == Path("o.csv").read_text(encoding="utf-8-sig")
    assert pd.read_csv(io.StringIO(text)).label[:3].tolist() == ["'=1+1", *LABELS[1:3]]
    assert run("outliers x.csv --label 1")[0].splitlines()[2].split()[:5:4] == ["007", "yes"]


def test_which_column_labels_the_rows():
    Path("t.csv").write_text("id,a,kind,b\n007,1.5,u,\n012,,v,\n013,2.5,w,4.5\n", encoding="utf-8")
    assert read_table("t.csv", exclude="id", keep_missing=True).labels == ("u", "w")
    table = read_table("t.csv", label="id", keep_missing=True)
    assert table.labels == ("007", "013") and table.columns == ("a", "b")
    assert any("line 3): no values" in note for note in table.notes)
    np.testing.assert_array_equal(table.values, [[1.5, np.nan], [2.5, 4.5]])


def test_the_adaptive_method_with_trimming(run):
    out = strict(run("fit x.csv --exclude name --trim 0.4 --json")[0])
    np.testing.assert_allclose(out["covariance"], gcvx.estimate(X, trim=0.4).covariance)
    assert out["alpha"] is None
    assert "chosen by cross-validation" in run("fit x.csv --exclude name --method adaptive")[0]


@pytest.mark.parametrize(
    "line, status, words",
    [
        ("fit x.csv --method adaptive --loss tyler", 1, "no --loss to choose"),
        ("fit x.csv --method adaptive --center mean", 1, "known centre"),
        ("fit x.csv --missing use --folds loo", 1, "--folds a number"),
        ("fit x.csv --missing use --drop-missing rows", 1, "--drop-missing"),
        ("fit x.csv --trim 0.5", 2, "below 0.5"),
        ("outliers x.csv --level 0", 2, "above 0"),
        ("outliers x.csv --label name,b", 1, "one column"),
        ("outliers x.csv --output x.csv", 1, "input file"),
        ("outliers x.csv --output o.npy", 1, ".xlsx"),
    ],
)
def test_refusals(run, line, status, words):
    assert words in run(line, status)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["topgear.csv", "messy/managers.csv"])
def test_real_tables_with_gaps_use_every_row_that_has_a_value(run, name):
    table = pd.read_csv(path := shared_file(name), index_col=0).dropna(how="all")
    assert "--missing use" in run(f"outliers {path}", 1)[1]
    rows = strict(run(f"outliers {path} --missing use --json")[0])["rows"]
    assert [row["label"] for row in rows] == table.index.tolist()
    for flags in "--method adaptive", "--target diagonal":
        out = strict(run(f"fit {path} --missing use --json {flags}")[0])
        spreads = np.sqrt(np.diag(out["covariance"])) / table.std()
        assert out["n"] == len(table) and spreads.min() > 0.1 and spreads.max() < 1.5


@pytest.mark.slow
def test_every_format_names_the_cell_at_fault(run):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60, 1)) + 0.2 * rng.standard_normal((60, 7)) + 20
    right, x[3, 2] = x[3, 2], 23.5
    pd.DataFrame(x, columns=["a", "b", "=c", "d", "e", "f", "g"]).to_csv("y.csv", index=False)
    out, err = run("outliers y.csv --level 0.001 --json --output o.xlsx --plot o.png")
    (fault,) = [cell for row in strict(out)["rows"] for cell in row["cells"]]
    assert (fault["column"], fault["value"]) == ("=c", 23.5) and abs(
        fault["expected"] - right
    ) < 0.7
    book = openpyxl.load_workbook("o.xlsx")
    assert [cell.value for cell in book["cells"][2]] == ["5", 5, *fault.values()]
    words = f"=c = 23.5 (expected {fault['expected']:.5g})"
    assert book["outliers"]["F5"].value == words and "cell" in err
    assert run("outliers y.csv")[0].splitlines()[4].endswith(f"yes  {words}")
    assert pd.read_csv(io.StringIO(run("outliers y.csv --csv")[0])).cells[3] == f"'{words}"
    assert "=c = 23.5" in run("outliers y.csv --no-cells")[0].splitlines()[4]
    x[7] += 30 * rng.standard_normal(7)
    pd.DataFrame(x, columns=list("abcdefg")).to_csv("y.csv", index=False)
    assert "yes  the row as a whole" in run("outliers y.csv")[0].splitlines()[8]
