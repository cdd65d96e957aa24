"""Folds, their scores, and one file for each way to solve them."""
