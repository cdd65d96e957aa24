"""The files tests/data/v1_* were written by format version 1, and must never be regenerated."""

import dataclasses
import functools
import io
import json
import os
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gcvx
from gcvx import _schema, _storage, losses, penalties
from gcvx.losses import Custom, Gaussian, GeneralizedGaussian, Huber, StudentT, Tyler
from gcvx.nn import ScatterPool, Whiten
from gcvx.penalties import KL, Exp, Geodesic, Inverse, Power, Sphericity

from .helpers import PENALTIES, sample

DATA = Path(__file__).parent / "data"
FITS = ["dense", "low_rank"]
MATRIX = np.array([[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]])


def shifted(layer):
    return jax.tree.map(lambda a: a + 0.25, layer)


def layers():
    """Between them, every built-in loss and penalty."""
    every = sum(cls() for cls in PENALTIES.values())
    nested = Exp(KL("diagonal"), 0.1) + 2 * Power(Inverse(KL(MATRIX)), 3.0, minimum=3.0)
    learn = ("alpha", "df", "target")
    pool = functools.partial(ScatterPool, center="spatial_median")  # the default of version 1
    return {
        "pool": shifted(
            pool(StudentT(4.1), Sphericity([1.0, 2.0, 3.0]), 0.7, "sqrt", "shape", learn)
        ),
        "whiten": shifted(Whiten(Huber(0.8), every, 0.1, center="mean")),
        "nested": Whiten(Huber.from_constants(2.0, 9.0), nested, 0.1, (), center=[1.0, 2.0, 3.0]),
        "tyler": pool(Tyler(), KL(), 1.0),
        "gaussian": pool(Gaussian(), KL(), 1.0, "matrix"),
        "generalized": Whiten(GeneralizedGaussian(0.5), KL(), 1.0, center=0.0),
    }


def results():
    batch = sample(0, 16, 3, is_complex=True).reshape(2, 8, 3)
    batch[1, 0, 0] = np.nan
    return {
        "dense": gcvx.fit(batch, StudentT(4.0), KL(MATRIX), 0.5, history=True, throw=False),
        "low_rank": gcvx.fit(sample(0, 4, 7), Tyler(), Sphericity(np.arange(1.0, 8.0)), 30.0),
        "cv": gcvx.cross_validate(sample(0, 12, 3), StudentT(4.0), KL(), [0.01, 1, 100], folds=3),
    }


def fixture(name):
    return gcvx.load(DATA / f"v1_{name}.gcvx")


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_array_equal(a, b, strict=True)


def round_trip(obj, folder):
    gcvx.save(folder / "saved", obj)
    return gcvx.load(folder / "saved")


def rewritten(folder, name="dense", header=lambda h: None, members=None):
    """A copy of a fixture that is a sound archive with other contents."""
    with zipfile.ZipFile(DATA / f"v1_{name}.gcvx") as source:
        contents = {member: source.read(member) for member in source.namelist()}
    parsed = json.loads(contents["gcvx.json"])
    header(parsed)
    contents["gcvx.json"] = json.dumps(parsed)
    for member, array in (members or {}).items():
        np.save(buffer := io.BytesIO(), array)
        contents[member] = buffer.getvalue()
    with zipfile.ZipFile(folder / "changed", "w") as archive:
        for member, content in contents.items():
            archive.writestr(member, content)
    return folder / "changed"


@pytest.mark.parametrize("name", FITS)
def test_version_1_fits_keep_their_meaning(name):
    found, expected = fixture(name), np.load(DATA / "v1_expected.npz")
    with expected:
        for member in ("covariance", "precision", "logdet", "location", "robust_weights", "status"):
            assert_allclose(getattr(found, member), expected[f"{name}.{member}"], 1e-12, 1e-13)


def test_version_1_cross_validation_keeps_its_meaning():
    cv = fixture("cv")
    assert_array_equal(cv.alphas, [0.01, 1, 100])
    assert cv.alpha == cv.fit.alpha == 0.01 and cv.at_edge
    with np.load(DATA / "v1_expected.npz") as expected:
        for member in ("scores", "row_scores", "log_likelihood"):
            assert_array_equal(getattr(cv, member), expected[f"cv.{member}"])


def test_version_1_layers_keep_their_meaning():
    for name, layer in layers().items():
        assert_same(fixture(name), layer)
    pool = fixture("pool")
    found = [pool.alpha, pool.loss.df, *pool.penalty.target]
    assert_allclose(found, np.exp(0.25) * np.array([0.7, 4.1, 1, 2, 3]), rtol=1e-14)


@pytest.mark.parametrize("name", [*FITS, "cv", "pool", "whiten", "nested"])
def test_a_round_trip_is_exact(name, tmp_path):
    assert_same(round_trip(fixture(name), tmp_path), fixture(name))
    assert os.listdir(tmp_path) == ["saved"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best alpha lies at the edge")
def test_fresh_results_of_every_form_survive(tmp_path):
    wide = sample(0, 8, 50, is_complex=True).reshape(2, 4, 50)
    more = [
        gcvx.path(wide, Tyler(), Geodesic(np.eye(50) + 0.1), [1.0, 2.0]),
        jax.vmap(lambda x: gcvx.fit(x, alpha=2000.0))(wide.real.astype(np.float32)),
    ]
    for obj in [*results().values(), *more]:
        loaded = round_trip(obj, tmp_path)
        assert_same(loaded, obj)
        assert_array_equal(*(getattr(a, "fit", a).covariance for a in (loaded, obj)))


def test_the_format_covers_every_field_and_every_built_in_term():
    for kind, (cls, names) in (_schema._RESULTS | _schema._TERMS).items():
        fields = getattr(cls, "_fields", None) or [f.name for f in dataclasses.fields(cls)]
        # Only layers store penalties, and they drop a target's labels.
        # A fit's record and its later fields are optional; test_members.py saves them.
        optional = {"labels", *_schema._LATER.get(kind, {}).values()}
        assert sorted(names.values()) == sorted(set(fields) - optional)
    public = {getattr(module, name) for module in (losses, penalties) for name in module.__all__}
    assert public - set(_schema._KIND_OF) == {losses.Loss, Custom}


def test_names_not_positions_identify_the_parts(tmp_path):
    def reverse(header):
        header["object"] = dict(reversed(header["object"].items()))

    assert_same(gcvx.load(rewritten(tmp_path, header=reverse)), fixture("dense"))


def test_float64_is_not_lost_silently(tmp_path):
    huge = rewritten(tmp_path, "low_rank", members={"object.location.npy": np.full(7, 1e60)})
    with jax.enable_x64(False):
        with pytest.warns(gcvx.FitWarning, match="JAX_ENABLE_X64"):
            assert fixture("low_rank").alpha.dtype == np.float32
        with pytest.raises(ValueError, match="beyond float32"):
            gcvx.load(huge)
        # A float32 layer loads quietly, and its fixed numbers are not rounded.
        assert float(round_trip(Whiten(StudentT(4.1), KL(), 1.0), tmp_path).loss.df) == 4.1


def test_a_damaged_file_is_refused_or_unharmed(tmp_path):
    whole, expected = (DATA / "v1_low_rank.gcvx").read_bytes(), fixture("low_rank")
    path, refused = tmp_path / "damaged", 0
    for at in range(0, len(whole), 53):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="damaged"):
            gcvx.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            found = gcvx.load(path)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert_same(found, expected)
    assert refused > len(whole) / 53 / 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": lambda h: h.update(version=4, object=None)}, "version 4.*Upgrade"),
        ({"header": lambda h: h.update(version="1")}, "damaged"),
        ({"header": lambda h: h.update(object=3)}, "no fit or layer"),
        ({"header": lambda h: h["object"].pop("status")}, "damaged.*status"),
        ({"header": lambda h: h["object"].update(kind="table")}, "unknown kind"),
        ({"members": {"object.location.npy": np.zeros((2, 1))}}, "shapes"),
        ({"members": {"object.alpha.npy": np.array([None])}}, "damaged.*pickle"),
    ],
)
def test_other_contents_are_refused(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        gcvx.load(rewritten(tmp_path, **changes))


def test_other_files_are_refused(tmp_path):
    with pytest.raises(ValueError, match="not written by"):
        gcvx.load(DATA / "v1_expected.npz")
    with pytest.raises(FileNotFoundError):
        gcvx.load(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match="absent.layer"):
        gcvx.save(tmp_path / "absent" / "layer", fixture("pool"))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    old = round_trip(fixture("pool"), tmp_path)
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        gcvx.save(tmp_path / "saved", fixture("dense"))
    assert_same(gcvx.load(tmp_path / "saved"), old)
    assert os.listdir(tmp_path) == ["saved"]


def test_what_cannot_be_stored_is_refused(tmp_path):
    class Mine(Tyler):
        pass

    path, function = tmp_path / "saved", gcvx.Term.from_function(jnp.trace)
    for loss, penalty in ((Custom(lambda s, q: s), KL()), (Mine(), KL()), (Tyler(), function)):
        with pytest.raises(TypeError, match="custom functions"):
            gcvx.save(path, Whiten(loss, penalty, 1.0))
    with pytest.raises(TypeError, match="tree_serialise_leaves"):
        gcvx.save(path, eqx.nn.Sequential([eqx.nn.Identity()]))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda layer: gcvx.save(path, layer))(fixture("pool"))
    assert not os.listdir(tmp_path)


def model(alpha=2.0, df=4.0, seed=0, width=3, learn=("alpha", "df"), layer=ScatterPool):
    """Every sort of leaf: device and NumPy arrays, bfloat16, Python numbers and a function."""
    linear = eqx.nn.Linear(3, width, key=jax.random.key(seed))
    pool = layer(StudentT(df), Sphericity(np.full(3, df)), alpha, learn=learn)
    return {
        "net": eqx.nn.Sequential([linear, eqx.nn.Lambda(jnp.tanh), pool, eqx.nn.Dropout(df / 10)]),
        "fixed": Whiten(Tyler(), KL(), alpha, (), center=df),
        "more": [np.arange(3.0) + seed, jnp.full(2, df, jnp.bfloat16), seed],
    }


@pytest.mark.parametrize("abstract", [False, True])
def test_a_model_keeps_its_layers_starting_values(tmp_path, abstract):
    saved = eqx.tree_at(lambda m: m["net"].layers[2], model(), replace_fn=shifted)
    gcvx.save(tmp_path / "model", saved)
    like = eqx.filter_eval_shape(model, 50.0, 9.0, 1) if abstract else model(50.0, 9.0, 1)
    found = gcvx.load(tmp_path / "model", like=like)
    assert_same(found, saved)
    assert_allclose([found["net"][2].alpha, found["fixed"].alpha], [2 * np.exp(0.25), 2])
    assert type(found["net"][3].p) is float and isinstance(found["net"][0].weight, jax.Array)
    assert abstract or type(found["more"][0]) is np.ndarray


def test_a_model_and_its_optimiser_state_still_match(tmp_path):
    def with_state(net):
        return net, optax.adam(0.1).init(eqx.filter(net, eqx.is_array))

    gcvx.save(tmp_path / "run", with_state(model()["net"]))
    found = gcvx.load(tmp_path / "run", like=with_state(model(50.0)["net"]))
    assert_same(found, with_state(model()["net"]))


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (lambda: None, "holds a whole model"),
        (lambda: model(width=4), r"layers\[0\].weight.*\(3, 3\), not .*\(4, 3\)"),
        (lambda: model(learn=("alpha",)), "offsets.*'df'"),
        (lambda: model(layer=Whiten), "ScatterPool .* not Whiten"),
        (lambda: model() | {"extra": 1.0}, "lacks the part.*extra"),
        (lambda: model() | {"fixed": None}, "has the part.*fixed"),
    ],
)
def test_a_model_of_another_structure_is_refused(tmp_path, like, message):
    gcvx.save(tmp_path / "model", model())
    with pytest.raises(ValueError, match=f"{message}.*`like=`") as caught:
        gcvx.load(tmp_path / "model", like=like())
    assert "damaged" not in str(caught.value).removeprefix(str(tmp_path))


def test_the_unpacked_size_is_limited_but_never_for_what_save_wrote(tmp_path, monkeypatch):
    monkeypatch.setattr(_storage, "_MOST_BYTES", 2**16)
    saved = (fixture("pool"), np.zeros(2**19))
    gcvx.save(tmp_path / "plain", saved)
    assert_same(gcvx.load(tmp_path / "plain", like=saved), saved)

    def compressed(path):
        with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "small", "w") as archive:
            for name in source.namelist():
                archive.writestr(name, source.read(name), zipfile.ZIP_DEFLATED)
        return tmp_path / "small"

    with pytest.raises(ValueError, match="unpack to 4 MiB.*without compression"):
        gcvx.load(compressed(tmp_path / "plain"), like=saved)
    assert_same(gcvx.load(compressed(DATA / "v1_dense.gcvx")), fixture("dense"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "folder").mkdir()
    (tmp_path / "to_pipe").symlink_to("pipe")
    (tmp_path / "to_file").symlink_to("file")
    for name in "pipe", "to_pipe", "folder":
        with pytest.raises(OSError, match=f"(Not a regular file|Is a directory).*{name}"):
            gcvx.save(tmp_path / name, fixture("pool"))
    assert (tmp_path / "pipe").is_fifo() and len(os.listdir(tmp_path)) == 4
    for name in "whiten", "pool":
        gcvx.save(tmp_path / "to_file", fixture(name))
    assert_same(gcvx.load(tmp_path / "file"), fixture("pool"))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_a_model_may_hold_random_keys(tmp_path, impl):
    keys = jax.random.split(jax.random.key(7, impl=impl), 3)
    gcvx.save(tmp_path / "model", (ScatterPool(), keys))
    for like in jax.random.split(keys[0], 3), jax.eval_shape(lambda: keys):
        assert (gcvx.load(tmp_path / "model", like=(ScatterPool(), like))[1] == keys).all()
    with pytest.raises(ValueError, match="shape"):
        gcvx.load(tmp_path / "model", like=(ScatterPool(), keys[0]))
