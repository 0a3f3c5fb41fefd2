"""The grid's frame, shoes and prints, readers and writers. No JAX."""
