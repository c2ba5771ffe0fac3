"""The checks of a provider and an endpoint. Only `verify` stores an object."""

import os
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial

from s3rdma._util.concurrency import run_shielded
from s3rdma.cli.commands.doctor.findings import Finding, Status
from s3rdma.cli.commands.doctor.gpu import check_gpu
from s3rdma.cli.commands.doctor.provider import judge_provider, settings_by_rail
from s3rdma.cli.options import Connection, S3Url
from s3rdma.client import Client, lifetime_of
from s3rdma.config.options import MIN_PART_SIZE
from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import (
    ConfigurationError,
    IntegrityError,
    NotFoundError,
    PermissionDeniedError,
    RdmaUnavailableError,
    S3RdmaError,
    TransportError,
)
from s3rdma.models import Fallback, TransferResult
from s3rdma.negotiation.policy import PROBE_BYTES
from s3rdma.rdma import memlock

Probe = Callable[[Client], Awaitable[TransferResult]]

_ENABLE = "enable RDMA on the server; on NooBaa, set S3_RDMA_ENABLED and use an NSFS bucket"
_FABRIC = (
    "check that the server can reach this host over RDMA (`rping`), and read its log; for dc the "
    "DC keys, the MTU and the partition must match the server's, and for rc a server that dials "
    "from another address needs rc_peers"
)
_NEXT_STEPS = {
    Fallback.MEMLOCK: memlock.REMEDY,
    Fallback.REGISTRATION: "look for the driver's complaint in `dmesg`",
    Fallback.UNPROVEN: "allow multipart uploads under this prefix: the client proves RDMA by one",
    Fallback.DECLINED: f"{_ENABLE}; or try the other provider, dc or rc",
    Fallback.UNAWARE: f"{_ENABLE}; or try the other provider, dc or rc",
    Fallback.REJECTED: "check that the server takes this provider's tokens from this address",
}
_ERROR_STEPS = {
    NotFoundError: "check the bucket's name",
    PermissionDeniedError: "check the credentials, and the bucket's policy",
    TransportError: "check --endpoint-url, and that the server is running",
    ConfigurationError: "check --profile, ~/.aws and the AWS_* variables",
    IntegrityError: "use rdma='off' with this server until the cause is known",
}
_KEYS_TO_LOOK_AT = 100
_VERIFIED_SIZES = {"one request": (1 << 20) + 1, "multipart": MIN_PART_SIZE + (1 << 20) + 1}


async def check_store(
    connection: Connection, settings: RdmaSettings, url: S3Url | None, *, verify: bool
) -> AsyncIterator[Finding]:
    """Each node is tried alone, since a client would steer round one that fails."""
    rails: list[RdmaSettings] = []
    try:
        async with _client(connection, settings) as client:
            provider = (await lifetime_of(client).running()).provider
            findings = list(judge_provider(provider, settings))
            rails = settings_by_rail(provider, settings)
    except S3RdmaError as error:
        findings = [Finding.failure("provider", error)]
    for finding in findings:
        yield finding
    if url is None:
        yield Finding("bucket", Status.SKIPPED, "name one, as s3://bucket, to try the endpoint")
        return
    nodes = connection.endpoint_url or []
    for node in nodes if len(nodes) > 1 else [None]:
        alone = replace(connection, endpoint_url=[node]) if node else connection
        check = _NodeCheck(alone, settings, rails, has_provider=findings[0].status is Status.OK)
        async for finding in check.run(url, verify=verify):
            yield replace(finding, node=node)


def _client(connection: Connection, settings: RdmaSettings, **overrides: object) -> Client:
    options = {
        # Named outright, a provider tells why it cannot start.
        "rdma": "dc" if connection.rdma == "auto" else connection.rdma,
        "rdma_settings": settings,
        "require_rdma": False,
        "rdma_threshold": 1,
        "part_size": MIN_PART_SIZE,
        "max_attempts": 2,
    }
    return connection.client(**options | overrides)


class _NodeCheck:
    def __init__(
        self,
        connection: Connection,
        settings: RdmaSettings,
        rails: Sequence[RdmaSettings] = (),
        *,
        has_provider: bool = True,
    ) -> None:
        self._new_client = partial(_client, connection, settings)
        self._rails = [_NodeCheck(connection, rail) for rail in rails]
        self._has_provider = has_provider

    async def run(self, url: S3Url, *, verify: bool) -> AsyncIterator[Finding]:
        bucket, sample = await self._check_bucket(url)
        yield bucket
        if bucket.status is Status.FAILED or not self._has_provider:
            yield Finding("probes", Status.SKIPPED, "they need a provider and a bucket")
            return
        read = Finding("read", Status.SKIPPED, "no object was found to read from")
        probe: Probe = partial(_send_throwaway_part, url)
        if sample is not None:
            probe = partial(_read_a_little, url.bucket, sample)
            read = await self.probe("read", probe)
        yield read
        # Credentials for one direction will do, but a pass must rest on something that moved.
        if_denied = Status.WARNING if read.status is Status.OK else Status.FAILED
        yield await self.probe("write", partial(_send_throwaway_part, url), if_denied)
        for number, rail in enumerate(self._rails, 1):
            yield await rail.probe(f"rail {number}", probe)
        if verify:
            yield await self._verify(url)
            yield await check_gpu(self._new_client, url.bucket, _scratch_key(url))

    async def _check_bucket(self, url: S3Url) -> tuple[Finding, str | None]:
        """Also finds the key of an object that is not empty."""
        sample, seen = None, 0
        try:
            async with self._new_client(rdma="off") as client:
                async for entry in client.list(url.bucket, url.key, page_size=_KEYS_TO_LOOK_AT):
                    seen += 1
                    sample = entry.key if entry.size and not entry.key.endswith("/") else None
                    if sample or seen == _KEYS_TO_LOOK_AT:
                        break
                endpoint = (await lifetime_of(client).running()).session.endpoint
        except S3RdmaError as error:
            # Credentials that may not list may still be good for transfers.
            return _stopped_by(error, "bucket", Status.WARNING), None
        return Finding("bucket", Status.OK, f"{url} answers at {endpoint}"), sample

    async def probe(self, check: str, probe: Probe, if_denied: Status = Status.WARNING) -> Finding:
        """Each has a new client, so that no earlier answer colours this one."""
        try:
            async with self._new_client() as client:
                result = await probe(client)
        except S3RdmaError as error:
            return _stopped_by(error, check, if_denied)
        if not result.http_bytes:
            return Finding(check, Status.OK, result.describe_path())
        return _fell_back(check, result, await self._answer_to(probe))

    async def _answer_to(self, probe: Probe) -> list[str]:
        """What a fallback hides."""
        try:
            async with self._new_client(require_rdma=True, max_attempts=1) as client:
                await probe(client)
        except RdmaUnavailableError as error:
            return [str(error.__cause__)] if error.__cause__ else []
        except S3RdmaError as error:
            return [str(error)]
        return ["A second try worked."]

    async def _verify(self, url: S3Url) -> Finding:
        details: list[str] = []
        try:
            async with self._new_client() as client, self._new_client(rdma="off") as witness:
                for name, size in _VERIFIED_SIZES.items():
                    results = await _round_trip(client, witness, url, os.urandom(size))
                    for verb, result in zip(("PUT", "GET"), results, strict=True):
                        if result.http_bytes:
                            return _fell_back("verify", result, details)
                        details.append(f"{verb}, {name}: {result.describe_path()}")
        except S3RdmaError as error:
            return _stopped_by(error, "verify", Status.FAILED)
        summary = "every byte came back, and the scratch objects are deleted"
        return Finding("verify", Status.OK, summary, details=details)


async def _read_a_little(bucket: str, key: str, client: Client) -> TransferResult:
    return await client.get_into(bucket, key, bytearray(PROBE_BYTES), 0, PROBE_BYTES)


async def _send_throwaway_part(url: S3Url, client: Client) -> TransferResult:
    upload = await client.create_multipart_upload(url.bucket, _scratch_key(url))
    try:
        return await client.upload_part(upload, 1, os.urandom(PROBE_BYTES))
    finally:
        await run_shielded(client.abort_multipart_upload(upload))


async def _round_trip(
    client: Client, witness: Client, url: S3Url, data: bytes
) -> tuple[TransferResult, TransferResult]:
    """`witness` reads over HTTP, or a fault that is alike in both directions would cancel out."""
    bucket, key, version = url.bucket, _scratch_key(url), None
    try:
        stored = await client.put(bucket, key, data)
        version = stored.version_id
        if await witness.get(bucket, key) != data:
            raise IntegrityError("the server holds other bytes than were sent")
        copy = bytearray(len(data))
        loaded = await client.get_into(bucket, key, copy)
        if copy != data:
            raise IntegrityError("other bytes arrived than the server holds")
        return stored, loaded
    finally:
        await run_shielded(witness.delete(bucket, key, version_id=version))


def _scratch_key(url: S3Url) -> str:
    return f"{url.key}.s3rdma-doctor-{secrets.token_hex(8)}"


def _fell_back(check: str, result: TransferResult, details: list[str]) -> Finding:
    steps = (_NEXT_STEPS[reason] for reason in result.fallbacks if reason in _NEXT_STEPS)
    return Finding(check, Status.FAILED, result.describe_path(), next(steps, _FABRIC), details)


def _stopped_by(error: S3RdmaError, check: str, if_denied: Status) -> Finding:
    status = if_denied if error.code == "AccessDenied" else Status.FAILED
    steps = (step for kind, step in _ERROR_STEPS.items() if isinstance(error, kind))
    return Finding(check, status, str(error), next(steps, "read the server's log"))
