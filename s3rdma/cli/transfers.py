"""Carrying out the jobs of a `cp`."""

import mimetypes
import os
import select
import sys
from collections.abc import Sequence
from functools import partial

from s3rdma._util.concurrency import for_each, in_daemon_thread, in_thread
from s3rdma.cli.locations import Job, Stream
from s3rdma.cli.options import S3Url
from s3rdma.cli.progress import Report
from s3rdma.client import Client
from s3rdma.errors import ConfigurationError, RdmaUnavailableError, S3RdmaError, TransportError
from s3rdma.models import TransferResult

_FILES_AT_ONCE = 16
# Every other job would meet these too.
_FATAL = (ConfigurationError, RdmaUnavailableError, TransportError, BrokenPipeError)
_FATAL_CODES = ("NoSuchBucket", "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken")


async def run_jobs(
    client: Client, jobs: Sequence[Job], report: Report, content_type: str | None
) -> None:
    """One job's failure is reported, and the others go on."""

    async def attempt(job: Job) -> None:
        try:
            report.done(job, await _transfer(client, job, report, content_type))
        except (S3RdmaError, OSError) as error:
            fatal = isinstance(error, _FATAL) or getattr(error, "code", None) in _FATAL_CODES
            if fatal or len(jobs) == 1:
                raise
            report.failed(error)

    sizes = [job.size for job in jobs]
    with report.transferring(None if None in sizes else sum(filter(None, sizes))):
        await for_each(jobs, attempt, at_once=_FILES_AT_ONCE)


async def _transfer(
    client: Client, job: Job, report: Report, content_type: str | None
) -> TransferResult:
    match job.source, job.target:
        case S3Url() as source, S3Url() as target:
            result = await client.copy(*source, *target, content_type=content_type)
            report.advance(result.size)
            return result
        case S3Url() as source, Stream() as stream:
            return await stream_out(client, source, stream, report)
        case S3Url() as source, str(path):
            return await _download(client, source, path, report)
        case str(path), S3Url() as target:
            content_type = content_type or _guess_type(path)
            return await client.upload_file(
                path, *target, content_type=content_type, progress=report.advance
            )
        case Stream(), S3Url() as target:
            # Unbuffered: a thread left reading `sys.stdin` holds a lock that Python needs to exit.
            stdin = os.fdopen(sys.stdin.fileno(), "rb", 0, closefd=False)
            return await client.put(
                *target, stdin, content_type=content_type, progress=report.advance
            )
    raise AssertionError(f"one end of {job} must be in S3")


def _guess_type(path: str) -> str | None:
    content_type, encoding = mimetypes.guess_type(os.path.basename(path))
    return None if encoding else content_type  # "data.csv.gz" is not text/csv.


async def _download(client: Client, source: S3Url, path: str, report: Report) -> TransferResult:
    folder, name = os.path.split(path)
    await in_thread(partial(os.makedirs, folder or ".", exist_ok=True))
    if not name:  # The object marks an empty folder.
        return TransferResult(size=0)
    return await client.download_file(*source, path, progress=report.advance)


async def stream_out(
    client: Client,
    source: S3Url,
    target: Stream,
    report: Report,
    offset: int = 0,
    length: int | None = None,
) -> TransferResult:
    """A pipe may block for ever, so its threads are ones that Ctrl-C can leave behind."""
    async with client.stream(*source, offset, length, progress=report.advance) as chunks:
        if target.path is None:
            fd = os.dup(sys.stdout.fileno())
        elif target.descriptor is not None:
            fd = os.dup(target.descriptor)
        else:
            fd = await in_daemon_thread(
                os.open, target.path, os.O_WRONLY | _append_flag(target.path)
            )
        try:
            async for chunk in chunks:
                await in_daemon_thread(_write_all, fd, chunk)
        finally:
            os.close(fd)
        return chunks.result


def _append_flag(path: str) -> int:
    """A regular file comes here only as another process's descriptor, and keeps what it has."""
    return os.O_APPEND if os.path.isfile(path) else 0


def _write_all(fd: int, chunk: bytes) -> None:
    # A descriptor of its own, since the caller's is closed if this thread is abandoned.
    with open(os.dup(fd), "wb", 0) as file:
        rest = memoryview(chunk)
        while rest:
            written = file.write(rest)
            if written is None:  # The pipe was inherited in non-blocking mode, and is full.
                select.select([], [file], [])
            rest = rest[written or 0 :]
