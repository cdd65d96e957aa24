"""The unknowns that a fit is solved for: one file for each route."""
