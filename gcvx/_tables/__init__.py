"""`estimate` for one table: closed forms for NumPy and JAX alike, and searches in NumPy alone."""
