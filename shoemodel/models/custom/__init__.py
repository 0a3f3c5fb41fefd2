"""A model of the user's own: a NumPyro function of one sole."""
