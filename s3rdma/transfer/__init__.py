"""One call as ranges or parts, each negotiated by itself, under one budget."""
