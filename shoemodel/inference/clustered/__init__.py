"""Sampling the clustered model."""
