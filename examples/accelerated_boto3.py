"""boto3 code that negotiates RDMA. Only the line that makes the client differs."""

import io
import os

import boto3

import s3rdma.boto

bucket = os.environ["BUCKET"]
s3 = s3rdma.boto.accelerate(boto3.client("s3"))

s3.upload_fileobj(io.BytesIO(b"boto" * 1_000_000), bucket, "examples/boto")
print("read", len(s3.get_object(Bucket=bucket, Key="examples/boto")["Body"].read()), "bytes")
try:
    s3.get_object(Bucket=bucket, Key="examples/no such key")
except s3.exceptions.NoSuchKey:
    print("errors are boto3's own")

print("in all:", s3rdma.boto.stats(s3).describe_path())
