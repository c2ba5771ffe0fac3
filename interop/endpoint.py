"""The server under test, and stock boto3 as the witness of what it holds."""

import asyncio
import hashlib
import os
import secrets
import ssl
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

import s3rdma
from interop.known import KNOWN, UNKNOWN, KnownServer, recognise
from tests.support.data import MIB, PART

THRESHOLD = MIB


def assert_same(found, expected):
    """Reports sizes and digests: pytest's own report on megabytes would take minutes."""
    __tracebackhide__ = True
    found, expected = bytes(found), bytes(expected)
    if found != expected:
        raise AssertionError(f"found {_fingerprint(found)}, expected {_fingerprint(expected)}")


def _fingerprint(data):
    return f"{len(data):,} bytes with SHA-256 {hashlib.sha256(data).hexdigest()[:12]}"


def unique_name():
    return f"s3rdma-interop-{secrets.token_hex(6)}"


@dataclass(frozen=True)
class Scratch:
    """A prefix that only this run writes to. Every method goes through boto3."""

    boto: Any
    bucket: str
    prefix: str

    def key(self, name):
        return self.prefix + name

    def write(self, key, data, **options):
        return self.boto.put_object(Bucket=self.bucket, Key=key, Body=data, **options)

    def read(self, key, **options):
        return self.boto.get_object(Bucket=self.bucket, Key=key, **options)["Body"].read()

    def head(self, key):
        return self.boto.head_object(Bucket=self.bucket, Key=key)

    def assert_holds(self, key, data):
        __tracebackhide__ = True
        assert_same(self.read(key), data)

    def keys(self):
        return [entry["Key"] for entry in self._list("list_objects_v2", "Contents")]

    def uploads(self):
        try:
            return self._list("list_multipart_uploads", "Uploads")
        except self.boto.exceptions.NoSuchUpload:  # rclone, if the bucket has never had one.
            return []

    def versions(self):
        return self._list("list_object_versions", "Versions", "DeleteMarkers")

    def clear(self):
        for upload in self.uploads():
            self.boto.abort_multipart_upload(
                Bucket=self.bucket, Key=upload["Key"], UploadId=upload["UploadId"]
            )
        if self._is_versioned():
            to_delete = [{"Key": v["Key"], "VersionId": v["VersionId"]} for v in self.versions()]
        else:
            to_delete = [{"Key": key} for key in reversed(self.keys())]
        for name in to_delete:
            self.boto.delete_object(Bucket=self.bucket, **name)
        self._remove_folders()

    def _remove_folders(self):
        """Servers that keep keys in folders leave the empty ones behind."""
        for folder in self._list("list_objects_v2", "CommonPrefixes", Delimiter="/"):
            replace(self, prefix=folder["Prefix"])._remove_folders()
            self.boto.delete_object(Bucket=self.bucket, Key=folder["Prefix"])

    def _is_versioned(self):
        try:
            return "Status" in self.boto.get_bucket_versioning(Bucket=self.bucket)
        except ClientError:
            return False

    def _list(self, operation, *fields, **options):
        paginator = self.boto.get_paginator(operation)
        pages = paginator.paginate(Bucket=self.bucket, Prefix=self.prefix, **options)
        found = [entry for page in pages for field in fields for entry in page.get(field, ())]
        # What is listed gets deleted, so the server is not trusted to have kept to the prefix.
        return [e for e in found if (e.get("Key") or e["Prefix"]).startswith(self.prefix)]


@dataclass(frozen=True)
class Endpoint:
    url: str
    rdma: str
    server: KnownServer
    takes_tokens: bool
    boto: Any

    @classmethod
    def from_options(cls, options):
        config = Config(
            signature_version="s3v4",
            # Older servers store boto3's checksum trailer as if it were data.
            request_checksum_calculation="when_required",
            retries={"mode": "standard", "total_max_attempts": 2},
        )
        try:
            boto = boto3.client("s3", endpoint_url=options.endpoint_url, config=config)
            greeting = _greet(boto, options.bucket)
            asyncio.run(_start_a_client(options))
        except (BotoCoreError, ClientError, ValueError, s3rdma.S3RdmaError) as error:
            raise pytest.UsageError(f"cannot use {options.endpoint_url}: {error}") from None
        server = KNOWN.get(options.server, UNKNOWN) if options.server else recognise(greeting)
        takes_tokens = options.rdma != "off" and server.has_rdma and not options.expect_fallback
        return cls(options.endpoint_url, options.rdma, server, takes_tokens, boto)

    @property
    def is_noobaa_with_rdma(self):
        return self.takes_tokens and self.server.name.startswith("noobaa")

    def describe(self):
        path = self.rdma if self.takes_tokens else "HTTP"
        return f"{self.url}: server {self.server.name}, --rdma {self.rdma}, expected path {path}"

    @property
    def region(self):
        return self.boto.meta.region_name.replace("aws-global", "us-east-1")

    def credentials(self):
        return s3rdma.Credentials(*boto3.Session().get_credentials().get_frozen_credentials()[:3])

    def tls(self):
        return ssl.create_default_context(cafile=os.environ.get("AWS_CA_BUNDLE"))

    def client(self, **options):
        defaults = {"rdma": self.rdma, "rdma_threshold": THRESHOLD, "part_size": PART}
        return s3rdma.Client(self.url, **{**defaults, **options})

    @contextmanager
    def scratch(self, bucket=None):
        """A new bucket, or a new prefix of `bucket`. It is removed afterwards."""
        if bucket:
            place = Scratch(self.boto, bucket, f"{unique_name()}/")
        else:
            place = Scratch(self.boto, unique_name(), "")
            where = {"CreateBucketConfiguration": {"LocationConstraint": self.region}}
            is_default = self.region == "us-east-1"
            self.boto.create_bucket(Bucket=place.bucket, **({} if is_default else where))
        try:
            yield place
        finally:
            place.clear()
            if not bucket:
                self.boto.delete_bucket(Bucket=place.bucket)

    def assert_path(self, paths, size):
        """`paths`, a result or a client's stats, tells truly how `size` bytes in one go went."""
        __tracebackhide__ = True
        found = (paths.rdma_bytes, paths.http_bytes, bool(paths.fallbacks))
        if self.rdma == "off" or size < THRESHOLD:
            assert found[:2] == (0, size), paths.describe_path()
        elif self.takes_tokens:
            hint = "for a server with no RDMA, pass --expect-fallback"
            assert found == (size, 0, False), f"{paths.describe_path()}; {hint}"
            assert paths.provider == self.rdma
        else:
            assert found == (0, size, True), paths.describe_path()


async def _start_a_client(options):
    """A provider that cannot start is then one error, and not one for each test."""
    async with s3rdma.Client(options.endpoint_url, rdma=options.rdma):
        pass


def _greet(boto, bucket):
    """The headers of a first reply, which also shows that the credentials work."""
    reply = boto.head_bucket(Bucket=bucket) if bucket else boto.list_buckets()
    return reply["ResponseMetadata"]["HTTPHeaders"]
