"""One S3 request: endpoint, credentials, signing, retries and XML."""
