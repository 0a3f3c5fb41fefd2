"""Every check that a dataset of shoes allows, in one run."""
