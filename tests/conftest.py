import gc
import os
from importlib.metadata import version

# Nearly all of the suite's time is compilation, and unoptimised code compiles several times faster.
flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(flags).strip()
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000)  # tracing makes many small objects
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _strict_promotion(request):
    # The slow tests mix NumPy's arrays and JAX's freely in their own arithmetic.
    if request.node.get_closest_marker("slow"):
        yield
        return
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    # Thousands of compiled kernels would otherwise exhaust the process's memory maps.
    yield
    jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, help="run at most this many cases of each test")
    parser.addoption("--every", type=int, default=1, help="run one in this many of the tests")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if most := config.getoption("cases"):
        tests = {}
        for item in items:
            tests.setdefault(item.function, []).append(item)
        items[:] = [i for cases in tests.values() for i in cases[:: -(-len(cases) // most)]]
    items[:] = items[:: config.getoption("every")]


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
        pytest.skip("needs a GPU")
