"""Match rule, match probability, likelihood ratio and calibration."""
