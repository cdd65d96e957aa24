"""Functions of a positive definite matrix, with the local calculus of the paper."""
