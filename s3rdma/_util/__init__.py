"""Helpers that know nothing of S3's requests or of RDMA."""
