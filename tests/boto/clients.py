"""The three kinds of boto client behind one face, so that a test is written once for all."""

import functools
import inspect
import os
from contextlib import asynccontextmanager, suppress

import aiobotocore.session
import boto3
import pytest
from aiobotocore.config import AioConfig
from botocore.config import Config

FLAVOURS = ["boto3", "aiohttp", "httpx"]
RANGE = 512 << 10  # What the tests set in place of 8 MiB.


@functools.cache
def session(flavour):
    """Shared, since each new one reads the service model again."""
    return boto3.Session() if flavour == "boto3" else aiobotocore.session.get_session()


def connection(server, verify=None):
    return {
        "endpoint_url": server.endpoint_url,
        "region_name": "us-east-1",
        "aws_access_key_id": server.credentials.access_key,
        "aws_secret_access_key": server.credentials.secret_key,
        "verify": verify and str(verify),
    }


def blocking_client(server, verify=None, **config):
    config = Config(**{"signature_version": "s3v4", **config})
    return session("boto3").client("s3", config=config, **connection(server, verify))


@asynccontextmanager
async def open_client(flavour, server, verify=None, **config):
    if flavour == "boto3":
        client = blocking_client(server, verify, **config)
        yield client
        client.close()
        return
    if flavour == "httpx":
        config["http_session_cls"] = pytest.importorskip("aiobotocore.httpxsession").HttpxSession
    config = AioConfig(**{"signature_version": "s3v4", **config})
    opening = session("aio").create_client("s3", config=config, **connection(server, verify))
    async with opening as client:
        yield client


async def done(value):
    return await value if inspect.isawaitable(value) else value


async def read(client, key, **arguments):
    reply = await done(client.get_object(Bucket="bucket", Key=key, **arguments))
    return await done(reply["Body"].read())


async def put(client, key, body, **arguments):
    return await done(client.put_object(Bucket="bucket", Key=key, Body=body, **arguments))


async def send_parts(client, key, parts, **arguments):
    """Returns the arguments that complete the upload."""
    where = {"Bucket": "bucket", "Key": key}
    created = await done(client.create_multipart_upload(**where, **arguments))
    where["UploadId"] = created["UploadId"]
    listed = []
    for number, part in enumerate(parts, 1):
        reply = await done(client.upload_part(**where, PartNumber=number, Body=part, **arguments))
        kept = {n: v for n, v in reply.items() if n == "ETag" or (arguments and "Checksum" in n)}
        listed.append({"PartNumber": number, **kept})
    return {**where, "MultipartUpload": {"Parts": listed}}


def is_open(token):
    """Whether a server could still open the memory that a `shm` token names."""
    _, _, pid, _, fd, _, secret = token.split(":")
    with suppress(FileNotFoundError):
        return secret in os.readlink(f"/proc/{int(pid, 16)}/fd/{int(fd, 16)}")
    return False


def tokens(server):
    return [request.headers["x-amz-rdma-token"] for request in server.requests if request.proposed]
