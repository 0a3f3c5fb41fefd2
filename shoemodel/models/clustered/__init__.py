"""The clustered model: each shoe has a smooth random field of its own."""
