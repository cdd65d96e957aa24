"""A child that is forked after JAX has started lacks JAX's threads, and would wait for ever."""

import os

_state = {"started": False, "broken": False}

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _state.update(broken=_state["started"]))


def note_start() -> None:
    """Call it where JAX's backend is about to start."""
    refuse_if_forked()
    _state["started"] = True


def refuse_if_forked() -> None:
    if _state["broken"]:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX cannot run in it. Start "
            'workers with `multiprocessing.get_context("spawn")`, use joblib\'s default backend, '
            "or pass the problems to one call as a batch."
        )
