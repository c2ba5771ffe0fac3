"""Writes, as one request or as parts."""
