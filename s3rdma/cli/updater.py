"""The changes that a `sync` makes, in the order that loses nothing."""

import asyncio
import itertools
from collections.abc import Iterator

from s3rdma.cli.locations import Job, Location, child
from s3rdma.cli.options import S3Url
from s3rdma.cli.output import complain
from s3rdma.cli.planning import jobs_of
from s3rdma.cli.transfers import Copier, run_jobs
from s3rdma.errors import IntegrityError
from s3rdma.s3.headers import bare_etag
from s3rdma.trees import local
from s3rdma.trees.compare import Comparer, Method
from s3rdma.trees.inventory import Item
from s3rdma.trees.pair import TreePair

_DELETES_AT_ONCE = 1000
# Passing over what is unchanged waits for nothing, and would starve transfers and signals.
_UNCHANGED_IN_A_ROW = 100


class Updater:
    def __init__(self, copier: Copier, method: Method, source: Location, target: Location) -> None:
        self._copier, self._report = copier, copier.report
        self._comparer = Comparer(copier.client, method)
        self._source, self._target = source, target
        self._counts = self._report.other_counts
        self._counts.update(unchanged=0, deleted=0)

    async def run(self, pair: TreePair, *, delete: bool) -> None:
        await pair.list_both()
        with self._report.transferring(pair.source_size):
            await self._change(pair, delete)

    async def _change(self, pair: TreePair, delete: bool) -> None:
        """Deletions wait for the copies: an old name may hold the only copy of a renamed file."""
        report = self._report
        if delete and not report.has_failed:
            await self._delete(pair.extras(only_obstacles=True))
        await run_jobs(jobs_of(pair, self._source, self._target, report), self._update, report)
        if delete and report.has_failed:
            complain("what only the target has was not deleted, because of the errors above")
        elif delete:
            await self._delete(pair.extras())

    async def _update(self, job: Job) -> None:
        assert job.listed is not None
        if job.present is not None and await self._is_current(job, job.listed, job.present):
            self._report.advance(job.listed.size)
            self._counts["unchanged"] += 1
            if not self._counts["unchanged"] % _UNCHANGED_IN_A_ROW:
                await asyncio.sleep(0)
        elif self._report.dryrun:
            self._report.would_do(job)
        else:
            result = await self._copier.transfer(job)
            modified = job.listed.modified
            is_as_listed = bare_etag(result.etag or "") == bare_etag(job.listed.etag or "")
            if isinstance(job.target, str) and modified is not None and is_as_listed:
                local.set_modified(job.target, modified)
            self._report.done(job, result)

    async def _is_current(self, job: Job, listed: Item, present: Item) -> bool:
        match job.source, job.target:
            case S3Url() as source, S3Url() as target:
                return await self._comparer.is_copied(source, listed, target, present)
            case S3Url() as source, path:
                return await self._comparer.is_downloaded(source, listed, str(path), present)
            case path, S3Url() as target:
                return await self._comparer.is_uploaded(str(path), listed, target, present)
        raise AssertionError(f"one end of {job} must be in S3")

    async def _delete(self, extras: Iterator[Item]) -> None:
        while items := list(itertools.islice(extras, _DELETES_AT_ONCE)):
            if isinstance(self._target, S3Url):
                await self._delete_objects(self._target.as_folder(), items)
            else:
                self._delete_files(items)
                await asyncio.sleep(0)

    async def _delete_objects(self, folder: S3Url, items: list[Item]) -> None:
        if not self._report.dryrun:
            keys = [folder.key + item.name for item in items]
            await self._copier.client.delete_many(folder.bucket, keys)
        for item in items:
            self._deleted(item)

    def _delete_files(self, items: list[Item]) -> None:
        for item in items:
            path = str(child(self._target, item.name))
            try:
                if not self._report.dryrun and item.is_folder:
                    local.remove_if_empty(path)
                elif not self._report.dryrun:
                    local.remove_unchanged(path, item)
            except (OSError, IntegrityError) as error:
                self._report.failed(error)
                continue
            if not item.is_folder:
                self._deleted(item)

    def _deleted(self, item: Item) -> None:
        self._counts["deleted"] += 1
        self._report.changes.tell("delete", child(self._target, item.name))
