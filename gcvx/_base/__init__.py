"""Numerical groundwork that knows nothing of scatter estimation."""
