"""One picture registered on another: a scene print on a test impression."""
