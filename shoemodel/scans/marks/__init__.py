"""Marks in a scan's coordinates: reading each tool's file, and placing them in the frame."""
