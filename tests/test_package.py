"""What importing does, how the modules are layered, and that the docs' examples run."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gcvx

ROOT = Path(__file__).parents[1]
# A module may import from its own layer and from earlier ones. Any other module is an adapter.
LAYERS = [
    {"_base"},
    {"_run"},
    {"_terms", "losses", "penalties", "structures"},
    {"solvers"},
    {"_estimation", "_migrations"},
    {"_routes", "_tables"},
    {"_folds"},
    {"_drivers"},
    {"_validation", "_minimize"},
]


def run_python(code):
    environment = {k: v for k, v in os.environ.items() if k not in ("JAX_ENABLE_X64", "XLA_FLAGS")}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_starts_no_backend_changes_no_setting_and_needs_no_extra():
    output = run_python(
        "import sys, jax\n"
        "before = dict(jax.config.values)\n"
        "import gcvx\n"
        "gcvx.losses.StudentT(3), 2 * gcvx.penalties.Exp(gcvx.penalties.KL([1.0, 2.0]))\n"
        "from jax._src import xla_bridge\n"
        "print(xla_bridge.backends_are_initialized())\n"
        "print([k for k, v in before.items() if jax.config.values[k] != v])\n"
        "print(sorted({'sklearn', 'skfolio', 'matplotlib', 'pandas'} & set(sys.modules)))"
    )
    assert output.split() == ["False", "[]", "[]"]


@pytest.mark.slow
def test_results_hold_at_the_optimisation_level_that_users_get():
    output = run_python(
        "import jax, numpy as np, gcvx\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "x, v = np.random.default_rng(0).standard_t(3, (2, 2, 40, 4))\n"
        "x[:, 0] = 0\n"
        "def logdet(x):\n"
        "    return gcvx.fit(x, gcvx.losses.StudentT(3), alpha=0.5, center=0.0).logdet.sum()\n"
        "value, slope = jax.jit(jax.value_and_grad(logdet))(x)\n"
        "step = 1e-5 * v * (x != 0)\n"
        "print(value - logdet(x))\n"
        "print(2 * np.sum(slope * step) / (logdet(x + step) - logdet(x - step)) - 1)\n"
    )
    assert [abs(float(gap)) < 1e-5 for gap in output.split()] == [True, True]


def layer(name):
    return next((i for i, names in enumerate(LAYERS) if name in names), len(LAYERS))


def test_imports_point_one_way():
    checked = 0
    for path in (ROOT / "gcvx").rglob("*.py"):
        parts = path.relative_to(ROOT / "gcvx").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert layer(name.split(".")[0]) <= layer(parts[0]), f"{path} imports {name}"
                    checked += 1
    assert checked > 100


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = [gcvx, gcvx.geometry, gcvx.losses, gcvx.penalties, gcvx.solvers, gcvx.structures]
    names = [name for module in modules for name in module.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", page)] == []


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name)
        for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
        if examples(page)
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
