"""Held-out density, baselines, comparison and predictive checks."""
