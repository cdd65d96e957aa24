"""What is fitted: the rows, their centring, existence, calibration and the result."""
