"""A child that is forked after JAX has started lacks JAX's threads, and would wait for ever."""

import os

# JAX has no public way to ask whether it has started, as every other question starts it.
from jax._src import xla_bridge

_state = {"broken": False}

if hasattr(os, "register_at_fork"):
    # The child reads the backends without JAX's lock, which a thread of the parent may have held.
    os.register_at_fork(after_in_child=lambda: _state.update(broken=bool(xla_bridge._backends)))


def refuse_if_forked() -> None:
    if _state["broken"]:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX cannot run in it. Start "
            'workers with `multiprocessing.get_context("spawn")`, use joblib\'s default backend, '
            "or pass the problems to one call as a batch."
        )
