"""Equinox layers that fit a robust covariance to their input's rows.

A layer never poisons training. Where its fit fails, or the result is beyond the dtype, it returns
what stands for "no information" (the identity as covariance, zeros as whitened rows) and passes no
gradient back. `with_status` says where that happened.
"""

from ._layers import ScatterPool, Whiten
from ._running import RunningWhiten

__all__ = ["RunningWhiten", "ScatterPool", "Whiten"]
