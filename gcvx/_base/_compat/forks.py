"""A child that is forked after JAX has started lacks JAX's threads, and would wait for ever."""

import os

from jax._src import xla_bridge

_state = {"started": False, "broken": False}

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _state.update(started=xla_bridge.backends_are_initialized()),
        after_in_child=lambda: _state.update(broken=_state["started"]),
    )


def refuse_if_forked() -> None:
    if _state["broken"]:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX "
            "cannot run in it. Start workers "
            'with `multiprocessing.get_context("spawn")`, use joblib\'s default backend, or pass '
            "the problems to one call as a batch."
        )
