"""Options and settings, checked once."""
