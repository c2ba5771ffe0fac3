"""Folders and prefixes as trees: walking them, and planning a copy from one to another."""
