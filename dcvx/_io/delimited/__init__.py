"""Delimited text, such as CSV, in the dialects in which people save it."""
