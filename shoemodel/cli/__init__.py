"""Arguments in, text out. No statistics."""
