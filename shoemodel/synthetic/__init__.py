"""Generated soles, shoes and scans, for trying the package without real data."""
