"""Delimited text, which several formats hold: from bytes to a header and rows of numbers."""
