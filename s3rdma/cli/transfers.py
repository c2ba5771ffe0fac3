"""Carrying out the jobs of a `cp`, a `mv` or a `sync`."""

import mimetypes
import os
import select
import sys
from collections.abc import Awaitable, Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field

from s3rdma._util.concurrency import Limiter, for_each, in_daemon_thread
from s3rdma.cli.locations import Job, Stream
from s3rdma.cli.options import S3Url
from s3rdma.cli.progress import Report
from s3rdma.client import Client
from s3rdma.errors import ConfigurationError, RdmaUnavailableError, S3RdmaError, TransportError
from s3rdma.models import TransferResult
from s3rdma.trees import local

_FILES_AT_ONCE = 16
# One large file keeps every connection busy, and a second fills its pauses. More would only make
# their parts wait, each in memory of its own.
_LARGE_FILES_AT_ONCE = 2
_LARGE = 128 << 20
# Every other job would meet these too.
_FATAL = (ConfigurationError, RdmaUnavailableError, TransportError, BrokenPipeError)
_FATAL_CODES = ("NoSuchBucket", "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken")


Work = Callable[[Job], Awaitable[None]]


async def run_jobs(jobs: Iterable[Job], work: Work, report: Report) -> None:
    """One job's failure is reported, and the others go on."""

    async def attempt(job: Job) -> None:
        try:
            await work(job)
        except (S3RdmaError, OSError) as error:
            if isinstance(error, _FATAL) or getattr(error, "code", None) in _FATAL_CODES:
                raise
            report.failed(error)

    await for_each(jobs, attempt, at_once=_FILES_AT_ONCE)


@dataclass(frozen=True, slots=True)
class Copier:
    client: Client
    report: Report
    content_type: str | None = None
    resume: bool = False
    _large: Limiter = field(default_factory=lambda: Limiter(_LARGE_FILES_AT_ONCE), init=False)

    async def copy(self, job: Job) -> None:
        if self.report.dryrun:
            self.report.would_do(job)
        else:
            self.report.done(job, await self.transfer(job))

    async def transfer(self, job: Job) -> TransferResult:
        is_large = (job.size or 0) >= _LARGE and job.action != "copy"
        async with self._large if is_large else nullcontext():
            return await self._transfer(job)

    async def _transfer(self, job: Job) -> TransferResult:
        client, advance, content_type = self.client, self.report.advance, self.content_type
        match job.source, job.target:
            case S3Url() as source, S3Url() as target:
                result = await client.copy(*source, *target, content_type=content_type)
                advance(result.size)
                return result
            case S3Url() as source, Stream() as stream:
                return await stream_out(client, source, stream, self.report)
            case S3Url() as source, str(path):
                return await self._download(source, path)
            case str(path), S3Url() as target:
                content_type = content_type or _guess_type(path)
                return await client.upload_file(
                    path, *target, content_type=content_type, progress=advance, resume=self.resume
                )
            case Stream(), S3Url() as target:
                # Unbuffered: a thread left reading `sys.stdin` holds a lock that is needed to exit.
                stdin = os.fdopen(sys.stdin.fileno(), "rb", 0, closefd=False)
                return await client.put(*target, stdin, content_type=content_type, progress=advance)
        raise AssertionError(f"one end of {job} must be in S3")

    async def _download(self, source: S3Url, path: str) -> TransferResult:
        folder, name = os.path.split(path)
        local.make_folder(folder)  # Mostly one `stat`, which costs less than the trip to a thread.
        if not name:  # The object marks an empty folder.
            return TransferResult(size=0)
        return await self.client.download_file(
            *source, path, progress=self.report.advance, resume=self.resume
        )


def _guess_type(path: str) -> str | None:
    content_type, encoding = mimetypes.guess_type(os.path.basename(path))
    return None if encoding else content_type  # "data.csv.gz" is not text/csv.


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
