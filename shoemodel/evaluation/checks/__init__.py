"""Predictive checks: observed against predicted, on held-out shoes."""
