"""The `gcvx` command, from flags and files to what it prints and writes."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gcvx
from gcvx._names import loss_from_name, penalty_from_name
from gcvx._validation import scheme
from gcvx.cli import _cache, _fit, main
from tests.helpers import PENALTIES, sample, shape_distance, shared_file

ROOT = Path(__file__).parents[1]
X = sample(0, 12, 3)
GIVEN = "--target identity --center 0 --alphas 0,0.5,100"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions and links")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    save(X)


@pytest.fixture
def run(capsys):
    def call(line, status=0):
        code = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert code == status, err
        assert all(re.match("(note|warning|error): ", text) for text in err.splitlines()), err
        if status:
            assert out == "" and err.count("error: ") == 1 and "`" not in err, err
        return out, err

    return call


def save(x, name="x.csv"):
    np.savetxt(name, x, delimiter=",", header="a,b,c", comments="")


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def tyler(x, alpha):
    """Tyler's loss with the sphericity penalty, by plain iteration."""
    n, q = x.shape
    s = np.eye(q)
    for _ in range(500):
        inverse = np.linalg.inv(s)
        s = q / n * (x.T / np.sum(x @ inverse * x, axis=1)) @ x + alpha / q * np.eye(q)
        s /= np.linalg.det(s) ** (1 / q)
    return s


def held_out_score(x, alpha):
    shapes = (tyler(np.delete(x, i, 0), alpha) for i in range(len(x)))
    return sum(3 * np.log(y @ np.linalg.solve(s, y)) for y, s in zip(x, shapes, strict=True))


def test_json_matches_a_plain_loop_in_float64(run):
    with jax.enable_x64(False):
        out, err = run(f"fit x.csv {GIVEN} --json")
        assert not jax.config.jax_enable_x64
    result = strict(out)
    assert " ".join(result) == "alpha alphas scores n q columns location covariance"
    assert (result["n"], result["q"], result["columns"]) == (12, 3, ["a", "b", "c"])
    assert result["alphas"] == [0, 0.5, 100] and result["location"] == [0, 0, 0]
    scores = [held_out_score(X, alpha) for alpha in result["alphas"]]
    assert_allclose(result["scores"], scores, atol=1e-6, rtol=0)
    assert result["alpha"] == result["alphas"][np.argmin(scores)]
    assert shape_distance(result["covariance"], tyler(X, result["alpha"])) < 1e-7
    assert "note: Used 12 rows (lines 2-13) and 3 columns: a, b, c." in err


def test_text_and_files_hold_the_same_result(run):
    result = strict(run(f"fit x.csv {GIVEN} --json")[0])
    out, _ = run(f"fit x.csv {GIVEN} --output c.csv --plot p.png")
    assert f"Chosen alpha: {result['alpha']:g}" in out
    assert re.search(rf" {result['alpha']:g} +{min(result['scores']):.3f}  <- chosen", out)
    printed = np.loadtxt(out.splitlines()[-3:], usecols=(1, 2, 3))
    assert_allclose(printed, result["covariance"], rtol=1e-4)
    written = pd.read_csv("c.csv", index_col=0, dtype=str)
    assert_array_equal(written.to_numpy().astype(float), result["covariance"])
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert not list(Path().glob(".gcvx*"))


def test_a_failed_alpha_is_null_and_warnings_name_lines_and_flags(run):
    save(np.vstack([X[:7], np.tile(X[7], (5, 1))]))
    out, err = run(f"fit x.csv {GIVEN} --json")
    assert strict(out)["scores"][0] is None
    assert re.search("warning: Line 9 is repeated: it occurs 5 times.*--lines.*--alphas", err)
    assert "`" not in err
    assert "failed: NO_SOLUTION" in run(f"fit x.csv {GIVEN}")[0]


def test_advice_on_a_nearly_constant_column_is_in_flags(run):
    save(np.c_[sample(0, 60, 2), np.arange(60) % 30 == 0])
    _, err = run("fit x.csv --alpha 0.01 --target identity")
    assert re.search("warning: .*'c'.*--method adaptive.*--exclude", err) and "`" not in err


def test_a_transposed_file_gives_the_same_fit_and_advice_in_fields(run):
    save(x := np.vstack([X[:7], np.tile(X[7], (5, 1))]))
    pd.DataFrame(x.T, list("abc")).to_csv("t.csv", header=False)
    out, err = run(f"fit t.csv --transpose {GIVEN} --json")
    assert strict(out) == strict(run(f"fit x.csv {GIVEN} --json")[0])
    assert re.search("warning: Field 9 is repeated.*--fields", err) and "--lines" not in err


@posix
@pytest.mark.parametrize("flag, name", [("--output", "c.csv"), ("--plot", "p.png")])
def test_a_pipe_is_never_replaced(run, flag, name):
    os.mkfifo(name)
    assert "not a regular file" in run(f"fit x.csv {flag} {name}", 1)[1]
    assert Path(name).is_fifo()


def test_a_failed_fit_names_the_column_and_writes_nothing(run):
    save(X * [1, 0, 1])
    _, err = run("fit x.csv --alpha 0 --center 0 --output c.csv --plot p.png", 1)
    assert re.search("error: No minimiser exists: column 'b' .*--exclude.*--alpha", err)
    assert not (Path("c.csv").exists() or Path("p.png").exists())


def test_one_alpha_and_a_centre_per_column(run):
    out, _ = run("fit x.csv --alpha 0 --center -0.1,0.2,0 --json --plot p.svg")
    result = strict(out)
    assert (result["alpha"], result["alphas"], result["scores"]) == (0, [], [])
    assert shape_distance(result["covariance"], tyler(X - [-0.1, 0.2, 0], 0)) < 1e-7
    assert "<svg" in Path("p.svg").read_text()


def test_complex_data_give_the_sample_covariance(run):
    z = sample(1, 12, 3, is_complex=True)
    np.save("z.npy", z)
    result = strict(run("fit z.npy --loss gaussian --alpha 0 --center mean --json")[0])
    for key, expected in [("covariance", np.cov(z.T, bias=True)), ("location", z.mean(0))]:
        found = np.array(result[key]["real"]) + 1j * np.array(result[key]["imag"])
        assert_allclose(found, expected, atol=1e-8)


def test_flags_reach_the_library(run, monkeypatch):
    seen = {}

    def spy(x, **options):
        seen.update(options)
        raise ValueError("stop")

    monkeypatch.setattr(gcvx, "cross_validate", spy)
    run("fit x.csv --loss t:5 --penalty kl --target diagonal --center joint --folds 4", 1)
    assert seen["loss"].df == 5 and seen["penalty"].target == "diagonal"
    assert isinstance(seen["penalty"], gcvx.penalties.KL)
    assert (seen["center"], seen["folds"], seen["approximate"]) == ("joint", 4, False)
    run("fit x.csv --approximate", 1)
    assert (seen["folds"], seen["approximate"], seen["alphas"]) == ("loo", True, None)
    assert seen["penalty"].target == "auto"
    run("fit x.csv --folds 4 --target identity", 1)
    assert seen["penalty"].target is None


@pytest.mark.parametrize(
    "flags",
    ["--method penalised", "--loss t", "--penalty kl", "--target auto", "--center mean"]
    + ["--alphas 1,2", "--folds 3", "--approximate", "--alpha 0"],
)
def test_any_flag_of_the_penalised_method_selects_it(run, monkeypatch, flags):
    def stop(x, **options):
        raise ValueError("penalised" if "loss" in options else "adaptive")

    for name in "estimate", "fit", "cross_validate":
        monkeypatch.setattr(gcvx, name, stop)
    for name in "attempt", "cross_validate":
        monkeypatch.setattr(scheme, name, stop)
    assert "error: penalised" in run(f"fit x.csv {flags}", 1)[1]
    assert "error: adaptive" in run("fit x.csv --center 0 --trim 0.1 --missing use", 1)[1]


def test_columns_in_different_units_keep_their_variances(run):
    save(x := np.random.default_rng(0).standard_normal((16, 3)) * [1e-4, 1.5, 300])
    out, err = run("fit x.csv --alpha 1 --center 0 --json")
    ratios = np.diag(strict(out)["covariance"]) / np.mean(x**2, axis=0)
    assert ratios.min() > 0.4 and ratios.max() < 2.5 and "warning" not in err


@pytest.mark.parametrize(
    "flags, status, message",
    [
        ("--loss cauchy", 1, "--loss: Unknown loss 'cauchy'. Choose from tyler"),
        ("--loss t:-1", 1, "df must be positive"),
        ("--loss tyler:2", 1, "takes no parameter"),
        ("--loss generalized_gaussian", 1, "needs a number"),
        ("--penalty ridge", 2, "log_sphericity"),
        ("--alpha -1", 2, "not negative"),
        ("--alpha 0,5", 2, "one number"),
        ("--alphas 1,nan", 2, "--alphas: takes numbers"),
        ("--center middle", 2, "spatial_median"),
        ("--center 1,2", 1, "2 numbers but the table has 3 columns"),
        ("--folds 1", 2, "from 2"),
        ("--folds 13", 1, "--folds must be between 2 and the number of rows, 12"),
        ("--alpha 1 --folds 3", 1, "--alpha skips cross-validation"),
        ("--approximate --folds 3", 1, "leave out either"),
        ("--approximate --center joint", 1, "--approximate needs"),
        ("--lines 1-2", 1, "only one row"),
        ("--output x.csv", 1, "it is the input file"),
        ("--output nowhere/c.csv", 1, "there is no folder"),
        ("--plot p.bmp", 1, ".png, .pdf, .svg"),
        ("--js", 2, "unrecognized"),
    ],
)
def test_bad_flags_give_one_line(run, flags, status, message):
    assert message in run(f"fit x.csv {flags}", status)[1]


def test_no_command_or_no_file(run):
    assert "{demo,fit,outliers}" in run("", 2)[1]
    assert "cannot read absent.csv" in run("fit absent.csv", 1)[1]


@posix
def test_the_picture_never_replaces_the_input(run):
    before = Path("x.csv").read_bytes()
    Path("p.png").symlink_to("x.csv")
    assert "it is the input file" in run("fit x.csv --plot p.png", 1)[1]
    assert Path("x.csv").read_bytes() == before


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.delitem(sys.modules, "gcvx.plot", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    assert 'pip install ".[plot]"' in run("fit x.csv --plot p.png", 1)[1]


def test_names():
    assert loss_from_name("t").df == 3 and loss_from_name("huber:0.8").quantile == 0.8
    assert loss_from_name("generalized_gaussian:0.5").beta == 0.5
    for kind in PENALTIES.values():
        name = re.sub("(?<=[a-z])(?=[A-Z])", "_", kind.__name__).lower()
        assert type(penalty_from_name(name)) is kind
    loss, penalty = gcvx.losses.Gaussian(), gcvx.penalties.KL()
    assert loss_from_name(loss) is loss and penalty_from_name(penalty) is penalty
    with pytest.raises(ValueError, match="Choose from sphericity"):
        penalty_from_name("ridge")
    with pytest.raises(TypeError, match="instance"):
        loss_from_name(gcvx.losses.Tyler)


@pytest.mark.parametrize(
    "n, q, center, expected",
    [
        (39, 226, "mean", "leave-one-out"),
        (250, 100, "mean", "leave-one-out"),
        (3000, 10, "mean", "leave-one-out"),
        (6000, 10, "mean", "approximate leave-one-out"),
        (1000, 500, "mean", "approximate leave-one-out"),
        (10**5, 20, [0.0], "approximate leave-one-out"),
        (10**5, 200, "mean", "5 contiguous blocks of rows"),
        (500, 2000, "mean", "approximate leave-one-out"),
        (10**5, 3, "joint", "5 contiguous blocks of rows"),
        (500, 3, "pairs", "5 contiguous blocks of rows"),
    ],
)
def test_the_scheme_follows_the_size(n, q, center, expected):
    terms = dict(loss=gcvx.losses.Tyler(), penalty=gcvx.penalties.Sphericity(), center=center)
    x = np.broadcast_to(0.0, (n, q))
    assert str(scheme.affordable(x, _fit._BUDGET, _fit.BLOCKS, **terms)) == expected


@pytest.fixture
def unset_cache():
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", before)


def folder_in_use(enabled=True):
    with _cache.compilation_cache(enabled):
        return jax.config.jax_compilation_cache_dir


def test_the_cache_can_be_moved_or_turned_off(unset_cache, tmp_path):
    assert folder_in_use(False) is None and not Path("cache").exists()
    assert folder_in_use() == str(tmp_path / "cache" / "gcvx")
    assert jax.config.jax_compilation_cache_dir is None
    jax.config.update("jax_compilation_cache_dir", "chosen")
    assert (folder_in_use(), folder_in_use(False)) == ("chosen", None)


@posix
def test_an_unusable_or_open_cache_folder_is_not_used(unset_cache):
    Path("cache").touch()
    assert folder_in_use() is None
    Path("cache").unlink()
    Path(folder_in_use()).chmod(0o777)
    assert folder_in_use() is None


@pytest.fixture
def compile_once(unset_cache, monkeypatch, run):
    """Run a command that compiles one quick program afresh, and give what it said."""

    def command(args):
        def quick(x):
            return 2 * x + 1

        with _fit.reworded(_fit.read_table("x.csv")):
            assert jax.jit(quick)(3.0) == 7

    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    monkeypatch.setattr(_fit, "run", command)
    return lambda: run("fit x.csv")[1]


def test_quick_programs_are_cached_and_the_setting_is_restored(compile_once):
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    compile_once()
    assert len(list(Path("cache/gcvx").glob("jit_quick-*"))) == 1
    assert jax.config.jax_persistent_cache_min_compile_time_secs == before > 0


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:99] + bytes(20) + b[119:]]
)
def test_a_damaged_cache_entry_is_replaced_quietly(compile_once, damage):
    compile_once()
    (entry,) = Path("cache/gcvx").glob("jit_quick-*")
    (other := entry.with_name("jit_other-0-cache")).touch()
    entry.write_bytes(damaged := damage(entry.read_bytes()))
    assert compile_once() == "" and entry.read_bytes() != damaged and other.exists()
    # A sound entry is read, and not written again.
    os.utime(entry, (1, 1))
    assert compile_once() == "" and entry.stat().st_mtime == 1


def test_a_cache_of_the_users_own_is_left_alone(unset_cache, tmp_path):
    (entry := tmp_path / "jit_quick-0-cache").touch()
    warning = "Error reading persistent compilation cache entry for 'jit_quick': damaged"
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        _cache.repairing((shown := []).append)(warning)
    finally:
        jax.config.update("jax_compilation_cache_dir", None)
    assert entry.exists() and shown == [warning]


def test_the_cache_keeps_its_newest_programs(unset_cache, monkeypatch):
    monkeypatch.setattr(_cache, "_MOST_BYTES", 25)
    folder = Path(folder_in_use())
    for time, name in enumerate(["other", "jit_a-cache", "jit_b-cache", "jit_c-cache"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (time, time))
    folder_in_use()
    assert sorted(os.listdir(folder)) == ["jit_b-cache", "jit_c-cache", "other"]


@pytest.mark.slow
def test_the_demo_in_a_fresh_process_fills_the_cache():
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    env |= {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "gcvx", "demo"]
    out = subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout
    table = np.loadtxt(re.findall(r"^ +\d+ .*\d", out, re.M))
    assert_array_equal(table[[0, 6, 14], 1], [12405.234, 8593.997, 9642.954])
    # At the strong end the estimate is nearly I, whose two distances from the truth are 5.976.
    assert_allclose(table[-1, 3:], 5.976, atol=0.04)
    assert np.all(table[:, 4] >= table[:, 3]) and 3.4 < table[6, 4] < 4.1
    assert "Chosen alpha: 2^7 = 128" in out
    assert list(Path("cache/gcvx").glob("jit_*-cache"))


@pytest.mark.slow
def test_the_manual_s_commands_run(run):
    pd.DataFrame(X, pd.date_range("2020-01-01", periods=12), list("abc")).to_csv("returns.csv")
    save(X[:2] + 1, "today.csv")
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    lines = "".join(re.findall("```sh\n(.*?)```", page, re.S)).splitlines()
    assert len(lines) >= 5
    for line in lines:
        expected = "pvalue" if "outliers" in line else "alpha" if "alpha" in line else "ovariance"
        expected = "alpha" if line.endswith("demo") else expected
        assert expected in run(line.removeprefix("gcvx "))[0]


@pytest.mark.slow
def test_many_rows_need_no_options(run):
    truth = np.array([[4, 1.0], [1, 1]])
    np.save("x.npy", np.random.default_rng(0).multivariate_normal([5, -5], truth, 60_000))
    out, err = run("fit x.npy --method penalised --json")
    assert "note: Cross-validating by approximate leave-one-out" in err
    assert_allclose(strict(out)["covariance"], truth, rtol=0.05)


def test_autocorrelated_rows_get_blocks(run):
    save(np.sin(np.outer(np.arange(16), [0.2, 0.3, 0.4]) + [0, 2, 4]))
    out, err = run(f"fit x.csv {GIVEN}")
    assert "by 5 contiguous blocks" in out and "as the rows are autocorrelated" in err
    assert "by leave-one-out" in run(f"fit x.csv {GIVEN} --folds loo")[0]


@pytest.mark.parametrize("raises", [False, True])
def test_blocks_take_over_when_the_approximation_fails(run, monkeypatch, raises):
    real, asked = gcvx.cross_validate, []

    def flaky(x, *, folds, approximate, **options):
        asked.append((folds, approximate))
        if approximate and raises:
            raise gcvx.FitError("leverage", gcvx.Status.MAX_STEPS)
        found = dict(status=np.array([gcvx.Status.MAX_STEPS, 0]), alphas=[1, 2], alpha=2)
        return type("Failed", (), found) if approximate else real(x, **options)

    monkeypatch.setattr(scheme, "affordable", lambda *_, **__: scheme.Scheme("loo", True))
    monkeypatch.setattr(scheme, "cross_validate", flaky)
    monkeypatch.setattr(scheme, "attempt", lambda x, **options: (flaky(x, **options), pytest.fail))
    out, err = run(f"fit x.csv {GIVEN}")
    assert asked == [("loo", True), (5, False)]
    assert "too much leverage" in err and "by 5 contiguous blocks" in out


@pytest.mark.slow
@pytest.mark.parametrize("name, shape", [("octane", (39, 226)), ("eeg", (1280, 64))])
def test_real_data_need_no_choice_of_folds(run, name, shape):
    path = shlex.quote(str(shared_file(name + ".csv")))
    out, err = run(f"fit {path} --target identity --json")
    result = strict(out)
    assert ("autocorrelated" in err) == (name == "eeg")
    assert (result["n"], result["q"]) == shape
    assert np.linalg.eigvalsh(result["covariance"])[0] > 0
    assert name != "octane" or result["alpha"] == pytest.approx(460, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PublicSchools", "managers", "eurofxref-hist"])
def test_messy_files_give_the_result_of_their_cleaned_twins(run, name):
    path = shared_file(f"messy/{name}.csv")
    command = f"fit {shlex.quote(str(path))} --json"
    twin = pd.read_csv(path, index_col=0, dtype=str).dropna(axis=1, how="all")
    if twin.isna().any(axis=None):
        assert re.search("missing cell.*--drop-missing rows", run(command, 1)[1])
        command += " --drop-missing rows"
    twin.dropna().to_csv("twin.csv", index=False)
    assert strict(run(command)[0]) == strict(run("fit twin.csv --json")[0])
