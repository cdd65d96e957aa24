"""`estimate`: robust row weights, and eigenvalues and column scales chosen by cross-validation."""
