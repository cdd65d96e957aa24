"""Cross-validation: folds, scores, the search for alpha, and the routes that share work."""
