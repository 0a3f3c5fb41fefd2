"""Averaging that chance over shoes, by importance sampling."""
