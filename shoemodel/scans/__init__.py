"""A raw scan and its marks to a print in the frame."""
