"""Finding out whether a node does RDMA on a bucket, by requests that can harm no object.

A server that does not know the token takes a body-less PUT for an empty object, so every write
waits for this.
"""

import logging
import os
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from functools import partial

from s3rdma._util.checksums import HEADERS, checksum_of
from s3rdma.errors import S3RdmaError
from s3rdma.memory.buffers import PooledBuffer
from s3rdma.memory.pool import BlockPool
from s3rdma.negotiation import uploads
from s3rdma.negotiation.interfaces import Driver, Proposal
from s3rdma.negotiation.policy import BODY_HEADERS, Job, probe_job
from s3rdma.negotiation.verdicts import UNSENT, Answer, Operation
from s3rdma.rdma.provider import Access, RegistrationError
from s3rdma.s3.headers import access_headers, without_conditions
from s3rdma.s3.operations import multipart, objects
from s3rdma.s3.request import Request

logger = logging.getLogger("s3rdma")

_PROBE_SECONDS = 30.0
_ABOUT_THE_DATA = (
    *BODY_HEADERS,
    "content-encoding",
    "content-length",
    "x-amz-checksum-",
    "x-amz-sdk-checksum-",
)


async def seek(
    driver: Driver, job: Job, headers: Mapping[str, str], checksum: str | None
) -> Exception | None:
    """Probe for `job`, if that is due. Returns what went wrong, if that is known.

    `headers` are those that create its object, which a bucket's policy may demand. The probe has
    the write's own kind of `checksum`, which a server may handle badly.
    """
    policy, support = driver.policy, driver.policy.support
    if support.is_proven(job.scope):
        return None
    kept = {
        n: v for n, v in without_conditions(headers).items() if not n.startswith(_ABOUT_THE_DATA)
    }
    probe = _Probe(driver, job, kept, checksum)
    failure = None
    if key := support.keys_to_read.get(job.scope):
        failure = await driver.probe_once(job.scope, partial(probe.by_reading, key))
    elif not policy.is_paused(job.scope, None):
        failure = await driver.probe_once(job.scope, probe.by_writing)
    if job.scope in support.keys_to_read and job.operation is Operation.PUT:
        support.keys_to_read[job.scope] = job.key  # It is about to be there.
    return failure


def checksum_in(headers: Mapping[str, str]) -> str | None:
    named = {*headers, headers.get("x-amz-trailer")}
    return next((name for name, header in HEADERS.items() if header in named), None)


class _Probe:
    def __init__(
        self, driver: Driver, wanted: Job, headers: Mapping[str, str], checksum: str | None
    ) -> None:
        self._driver = driver
        self._support = driver.policy.support
        self._wanted = wanted
        self._headers = headers
        self._checksum = checksum
        self._status = 0

    async def by_writing(self) -> Exception | None:
        """One small part, in an upload that is then aborted."""
        job = replace(probe_job(self._wanted.bucket, self._wanted.key), node=self._wanted.node)
        failure = await self._run(job, self._send_part)
        if self._status != 501 or self._support.is_noobaa:
            return failure
        # Versity refuses parts alone. Elsewhere an object that comes and goes is not worth a try.
        if self._support.is_versity or self._driver.policy.required:
            failure = await self._run(replace(job, operation=Operation.PUT), self._send_object)
            self._support.refuses_parts = self._support.is_proven(job.scope)
        else:
            self._support.keys_to_read.setdefault(job.scope, None)
        return failure

    async def by_reading(self, key: str) -> Exception | None:
        """One byte of an object that this client has written."""
        job = Job(Operation.GET, self._wanted.bucket, key, 1, node=self._wanted.node)
        failure = await self._run(job, self._read_byte)
        if self._status != 404:
            self._support.keys_to_read.pop(job.scope, None)
            self._support.refuses_parts = self._support.is_proven(job.scope)
        return failure

    async def _run(
        self, job: Job, send: Callable[[Job, PooledBuffer], Awaitable[Proposal]]
    ) -> Exception | None:
        # Outside memory_limit, all of which may be held by those who wait for this probe.
        pool = BlockPool(self._driver.policy.provider, 0)
        access = Access.WRITE if job.operation is Operation.GET else Access.READ
        try:
            with PooledBuffer(pool, pool.take(job.size, access)) as buffer:
                buffer.view(job.size)[:] = os.urandom(job.size)
                buffer.window(job.size).close(settled=True)  # Fail before any request is made.
                proposal = await send(job, buffer)
            answer, failure = proposal.answer, proposal.error
        except RegistrationError as error:
            return error
        except S3RdmaError as error:
            answer, failure = Answer.of(error) if error.status else Answer(0, code=UNSENT), error
        except TimeoutError as error:
            answer, failure = Answer(408), error
        self._driver.policy.record_probe(job, answer)
        self._status = answer.status
        return failure

    async def _send_part(self, job: Job, buffer: PooledBuffer) -> Proposal:
        driver, headers = self._driver, self._headers
        upload = await uploads.begin(
            driver, job.bucket, job.key, headers, self._checksum, _PROBE_SECONDS
        )
        try:
            part_headers = access_headers(headers) | _summed(upload.checksum, buffer.view(job.size))
            request = multipart.upload_request("UploadPart", "PUT", upload, part_headers, 1)
            return await self._propose(job, request, buffer)
        finally:
            await uploads.abandon(driver, upload, headers)

    async def _send_object(self, job: Job, buffer: PooledBuffer) -> Proposal:
        # A lock would keep it for ever.
        headers = {n: v for n, v in self._headers.items() if "-object-lock-" not in n}
        headers |= _summed(self._support.usable_checksum(self._checksum), buffer.view(job.size))
        request = Request("PutObject", "PUT", job.bucket, job.key, headers=headers)
        proposal = self._driver.proposal(job, request, buffer)
        try:
            await self._driver.runtime.within(_PROBE_SECONDS, proposal.send())
        finally:
            if proposal.answer.status < 300 or not proposal.answer.settled:
                version_id = proposal.answer.headers.get("x-amz-version-id")
                await self._driver.runtime.finish(self._delete(job, version_id), _PROBE_SECONDS)
        return proposal

    async def _delete(self, job: Job, version_id: str | None) -> None:
        try:
            access = access_headers(self._headers)
            await objects.delete(self._driver, job.bucket, job.key, access, version_id or None)
        except S3RdmaError as error:
            logger.warning("the probe's object %r is left behind: %r", job.key, error)

    async def _read_byte(self, job: Job, buffer: PooledBuffer) -> Proposal:
        headers = {**access_headers(self._headers), "range": "bytes=0-0"}
        request = Request("GetObject", "GET", job.bucket, job.key, headers=headers)
        return await self._propose(job, request, buffer)

    async def _propose(self, job: Job, request: Request, buffer: PooledBuffer) -> Proposal:
        proposal = self._driver.proposal(job, request, buffer)
        await self._driver.runtime.within(_PROBE_SECONDS, proposal.send())
        return proposal


def _summed(algorithm: str | None, data: memoryview) -> dict[str, str]:
    return {} if algorithm is None else {HEADERS[algorithm]: checksum_of(algorithm, data)}
