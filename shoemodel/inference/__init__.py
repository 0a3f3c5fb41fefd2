"""Running chains and keeping their draws. It knows no model."""
