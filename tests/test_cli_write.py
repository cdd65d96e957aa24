"""The output keeps every digit and name, and never damages another file."""

import json
import os
import stat
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gcvx.cli._errors import FileError
from gcvx.cli._write import check_output, write_covariance

MATRIX = np.array([[0.1 + 0.2, -1 / 3, 1e-300], [-1 / 3, 2e300, np.pi], [1e-300, np.pi, 7.0]])
COMPLEX = MATRIX + 1j * np.array([[0, 0.1 + 0.2, 1], [-0.1 - 0.2, 0, 2], [-1, -2, 0]])
NAMES = ["Größe", 'a, "b"', "c\td"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")


def write(path, **options):
    write_covariance(path, MATRIX, NAMES, **options)


@pytest.mark.parametrize("matrix", [MATRIX, COMPLEX], ids=["real", "complex"])
class TestRoundTrip:
    @pytest.mark.parametrize(("name", "sep"), [("c.csv", ","), ("c.TSV", "\t")])
    def test_text(self, tmp_path, matrix, name, sep):
        write_covariance(tmp_path / name, matrix, NAMES)
        frame = pd.read_csv(tmp_path / name, sep=sep, index_col=0, dtype=str)
        assert list(frame.columns) == list(frame.index) == NAMES
        assert_array_equal(frame.astype(object).map(complex), matrix)

    def test_npy(self, tmp_path, matrix):
        write_covariance(tmp_path / "c.npy", matrix, NAMES)
        assert_array_equal(np.load(tmp_path / "c.npy"), matrix, strict=True)

    def test_json(self, tmp_path, matrix):
        write_covariance(tmp_path / "c.json", matrix, NAMES)
        parts = {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
        assert json.loads((tmp_path / "c.json").read_text()) == {
            "columns": NAMES,
            "covariance": parts if matrix is COMPLEX else parts["real"],
        }

    def test_xlsx(self, tmp_path, matrix):
        write_covariance(tmp_path / "c.xlsx", matrix, list("abc"))
        sheets = pd.read_excel(tmp_path / "c.xlsx", sheet_name=None, index_col=0, dtype=object)
        parts = {"real": matrix.real, "imag": matrix.imag}
        expected = parts if matrix is COMPLEX else {"covariance": matrix}
        assert list(sheets) == list(expected)
        for title, frame in sheets.items():
            assert list(frame.columns) == list(frame.index) == list("abc")
            assert_array_equal(frame.to_numpy(float), expected[title])


def test_names_are_never_formulas(tmp_path):
    names = ["=1+1", "@x", "-5"]
    write_covariance(tmp_path / "c.csv", MATRIX, names)
    frame = pd.read_csv(tmp_path / "c.csv", index_col=0)
    assert list(frame.columns) == list(frame.index) == ["'=1+1", "'@x", "-5"]

    write_covariance(tmp_path / "c.xlsx", MATRIX, names)
    sheet = openpyxl.load_workbook(tmp_path / "c.xlsx").active
    for cells in sheet[1][1:], sheet["A"][1:]:
        assert [(cell.value, cell.data_type) for cell in cells] == [(n, "s") for n in names]


@posix
@pytest.mark.parametrize("action", [write, check_output])
@pytest.mark.parametrize("name", ["in.csv", "soft.csv", "hard.csv", "here/in.csv"])
def test_input_is_never_replaced(tmp_path, action, name):
    source = tmp_path / "in.csv"
    source.write_text("data")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    (tmp_path / "here").symlink_to(tmp_path)
    for output, given in (tmp_path / name, source), (source, tmp_path / name):
        with pytest.raises(FileError, match="is the input"):
            action(output, sources=[tmp_path / "other.csv", given])
    assert source.read_text() == "data"


@pytest.mark.parametrize("action", [write, check_output])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("c.txt", "must end in"),
        ("absent/c.csv", "no folder"),
        ("folder.csv", "not a regular file"),
        ("c.xlsx", r"\[excel\]"),
        pytest.param("c" * 300 + ".csv", "cannot write", id="long"),
    ],
)
def test_bad_paths(tmp_path, monkeypatch, action, name, cause):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(FileError, match=cause):
        action(tmp_path / name)
    assert os.listdir(tmp_path) == ["folder.csv"]


def test_check_leaves_no_trace(tmp_path):
    check_output(tmp_path / "c.csv")
    assert os.listdir(tmp_path) == []


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "c.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FileError, match="No space left"):
        write(tmp_path / "c.csv")
    assert os.listdir(tmp_path) == ["c.csv"]
    assert (tmp_path / "c.csv").read_text() == "old"


@posix
def test_permissions_and_links_are_as_for_a_plain_write(tmp_path):
    path, plain, link = tmp_path / "c.npy", tmp_path / "plain", tmp_path / "link.npy"
    plain.touch()
    write(path)
    assert path.stat().st_mode == plain.stat().st_mode

    path.chmod(0o640)
    link.symlink_to(path)
    write_covariance(link, 2 * MATRIX, NAMES)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert_array_equal(np.load(path), 2 * MATRIX)


@pytest.mark.parametrize(("matrix", "cause"), [(np.eye(2), "shape"), (MATRIX * np.nan, "NaN")])
def test_bad_matrix_is_not_written(tmp_path, matrix, cause):
    with pytest.raises(FileError, match=cause):
        write_covariance(tmp_path / "c.csv", matrix, NAMES)
    assert os.listdir(tmp_path) == []
