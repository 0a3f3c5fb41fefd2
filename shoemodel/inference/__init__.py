"""Gibbs blocks, sweeps, running chains, diagnostics, the fit and its file."""
