"""A move: a copy, and then the removal of exactly what was copied."""

import os

from s3rdma._util.concurrency import in_thread
from s3rdma.cli.locations import Job
from s3rdma.cli.options import S3Url
from s3rdma.cli.transfers import Copier
from s3rdma.errors import InvalidArgumentError, S3RdmaError
from s3rdma.models import TransferResult
from s3rdma.trees import local
from s3rdma.trees.aliases import refuse_alias
from s3rdma.trees.inventory import Kind


class Mover:
    def __init__(self, copier: Copier) -> None:
        self._copier, self._client, self._report = copier, copier.client, copier.report

    async def move(self, job: Job) -> None:
        if job.source == job.target:
            raise InvalidArgumentError("the source and the target are the same")
        if self._report.dryrun:
            return self._report.would_do(job)
        if not isinstance(job.source, S3Url):
            result = await self._move_file(job, str(job.source))
        elif isinstance(job.target, S3Url):
            result = await self._move_in_server(job.source, job.target)
        else:
            result = await self._move_to_file(job, job.source, str(job.target))
        return self._report.done(job, result)

    async def _move_file(self, job: Job, path: str) -> TransferResult:
        before = local.item_of(path, os.stat(path))
        if before.kind != Kind.PLAIN:
            raise InvalidArgumentError(f"{path} is not a regular file; cp takes streams")
        result = await self._copier.transfer(job)
        local.remove_unchanged(path, before)
        # The folders that this has emptied go too, up to the source's own.
        for _ in range(job.listed.name.count("/") if job.listed else 0):
            if not local.remove_if_empty(path := os.path.dirname(path)):
                break
        return result

    async def _move_to_file(self, job: Job, source: S3Url, path: str) -> TransferResult:
        local.make_folder(os.path.dirname(path), durable=True)
        result = await self._copier.transfer(job)
        # The bytes are on the disk already, but a crash could still take the file's name.
        await in_thread(lambda: local.flush_folder(os.path.dirname(os.path.realpath(path))))
        is_marker = job.listed is not None and job.listed.is_folder
        await self._delete(source, job.listed.etag if job.listed and is_marker else result.etag)
        return result

    async def _move_in_server(self, source: S3Url, target: S3Url) -> TransferResult:
        await refuse_alias(self._client, source, target)
        etag = (await self._client.head(*source)).etag
        pin = {"x-amz-copy-source-if-match": etag} if etag else {}
        content_type = self._copier.content_type
        result = await self._client.copy(*source, *target, content_type=content_type, headers=pin)
        self._report.advance(result.size)
        await self._delete(source, etag)
        return result

    async def _delete(self, source: S3Url, etag: str | None) -> None:
        """The client takes a last look first, for servers that ignore the condition."""
        if not etag:
            raise S3RdmaError(f"{source} was copied but kept: with no ETag, it may have changed")
        await self._client.delete(*source, headers={"if-match": etag})
