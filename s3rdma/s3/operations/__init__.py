"""S3's operations that move no object's bytes."""
