"""The default sampler: the paper's posterior, parameterised to mix."""
