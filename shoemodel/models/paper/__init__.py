"""Spencer and Murray's model and its reduced variants."""
