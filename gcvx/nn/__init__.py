"""Equinox layers that fit a robust covariance to their input's rows.

An item with no spread, whose rows are all masked or all equal, gives what stands for "no
information": the identity as covariance, zeros as whitened rows. Any other item that fails gives
NaN, and `with_status` says why. Neither passes a gradient back.
"""

from ._layers import ScatterPool, Whiten
from ._running import RunningWhiten

__all__ = ["RunningWhiten", "ScatterPool", "Whiten"]
