"""From a call to its result: the plan, the scan over alphas, and batches."""
