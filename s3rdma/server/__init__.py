"""An S3 server for development and tests. It is not for production: see docs/server.md."""
