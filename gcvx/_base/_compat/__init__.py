"""Every workaround for one version of JAX or one BLAS, each behind its gate."""

import jaxlib
import scipy

_JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))
_BLAS = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})

BLOCKS_ON_BATCHES = _JAXLIB < (0, 12)  # see `kernels`
HAS_CLASSIC_EMITTERS = _JAXLIB < (0, 11)  # which compile in half the time; see `stages`
SENDS_SUMS_TO_YNNPACK = _JAXLIB < (0, 13)  # which is slow on short axes; see `stages`
# See `openblas`. Before 0.12, jaxlib calls SciPy's BLAS.
SPINS_THREADS = _JAXLIB < (0, 12) and "openblas" in _BLAS.get("name", "")
