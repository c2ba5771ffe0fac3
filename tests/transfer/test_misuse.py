"""Calls that cannot work, and replies that lack what the next step needs."""

import asyncio
import os
import threading

import pytest

from s3rdma import ClosedError, InvalidArgumentError, InvalidTypeError, NotFoundError, ResponseError
from s3rdma.rdma.shm import ShmProvider
from s3rdma.transfer import context, copy
from tests.faults.injector import PART, edit_body, rewrite, until
from tests.faults.rig import SMALL, direct_only, in_one_part

pytestmark = direct_only


async def test_parts_must_be_real_distinct_and_of_an_open_upload(rig):
    client = rig.client()
    upload = await client.create_multipart_upload("bucket", "key")
    part = await client.upload_part(upload, 1, bytes(SMALL))
    await client.abort_multipart_upload(upload)
    for parts, error in [
        ([{"PartNumber": 1}], InvalidTypeError),
        ([], InvalidArgumentError),
        ([part, part], InvalidArgumentError),
        ([part], NotFoundError),
    ]:
        with pytest.raises(error):
            await client.complete_multipart_upload(upload, parts)


async def test_a_part_needs_an_etag(rig, monkeypatch):
    monkeypatch.setattr(copy, "MAX_SINGLE_COPY", 1)
    await rig.store(b"source", "source")
    rig.faults.add(rewrite(reply={"etag": None}), PART)
    rig.faults.add(edit_body(lambda body: body.replace(b"ETag", b"Other")), "UploadPartCopy")
    with pytest.raises(ResponseError, match="no ETag"):
        await in_one_part(rig.client(), "key", b"data")
    with pytest.raises(ResponseError, match="no ETag"):
        await rig.client().copy("bucket", "source", "bucket", "key")
    assert await rig.stored() is None


async def test_a_pipe_with_nothing_yet_is_not_taken_for_ended(rig):
    reading, writing = os.pipe2(os.O_NONBLOCK)
    with open(reading, "rb", 0) as pipe, open(writing, "wb"):  # noqa: SIM117
        with pytest.raises(InvalidArgumentError, match="non-blocking"):
            await rig.client().put("bucket", "key", pipe)
    assert await rig.stored() is None


async def test_a_client_belongs_to_one_running_loop_until_it_is_closed(rig):
    async with rig.client() as client:
        with pytest.raises(InvalidArgumentError, match="another thread"):
            await asyncio.to_thread(asyncio.run, client.list_buckets())
    with pytest.raises(ClosedError):
        await client.list_buckets()


async def test_a_provider_that_starts_after_the_client_closed_is_closed_too(rig, monkeypatch):
    events, go = [], threading.Event()

    class Slow(ShmProvider):
        def __init__(self):
            events.append("starting")
            go.wait(60)

        def close(self):
            events.append("closed")

    monkeypatch.setattr(context, "start_provider", lambda *_: (Slow(), None))
    client = rig.client()
    call = asyncio.create_task(client.list_buckets())
    await until(lambda: events)
    asyncio.get_running_loop().call_later(0.1, go.set)
    await client.aclose()
    with pytest.raises(ClosedError):
        await call
    assert events == ["starting", "closed"]
