import boto3
from botocore.config import Config


def stock_boto3(server, **options):
    """A boto3 client that knows nothing of s3rdma: the witness of what was stored."""
    return boto3.Session().client(
        "s3",
        endpoint_url=server.endpoint_url,
        region_name="us-east-1",
        aws_access_key_id=server.credentials.access_key,
        aws_secret_access_key=server.credentials.secret_key,
        **{"config": Config(signature_version="s3v4"), **options},
    )
