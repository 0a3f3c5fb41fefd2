"""Priors, contact shapes, kernel, log-density and simulation. No I/O."""
