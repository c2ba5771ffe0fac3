"""S3 operations, each a function from a call to its response."""
