"""Reads, as ranges of one version."""
