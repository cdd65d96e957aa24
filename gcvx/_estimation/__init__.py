"""From data to estimates: centring, the choice of route, fits and cross-validation."""
