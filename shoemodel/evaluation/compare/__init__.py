"""Several models, fitted and scored on the same splits."""
