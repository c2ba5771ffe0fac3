"""An `async def` progress callback is awaited, in order, before its call returns."""

import asyncio

import pytest

from tests.support.data import PART, noise


async def test_every_verb_waits_for_its_reports(client, tmp_path):
    seen = []

    async def progress(nbytes):
        await asyncio.sleep(0.01)
        seen.append(nbytes)

    async def stream(*where, progress):
        async with client.stream(*where, progress=progress) as chunks:
            assert [chunk async for chunk in chunks] == [b"data"]

    upload, path = await client.create_multipart_upload("bucket", "parts"), tmp_path / "file"
    calls = [
        (client.put, "bucket", "key", b"data"),
        (client.get, "bucket", "key"),
        (client.get_into, "bucket", "key", bytearray(4)),
        (client.get_ranges, "bucket", "key", [(0, 4)]),
        (stream, "bucket", "key"),
        (client.download_file, "bucket", "key", path),
        (client.upload_file, path, "bucket", "key"),
        (client.upload_part, upload, 1, b"data"),
    ]
    for count, (verb, *arguments) in enumerate(calls, 1):
        await verb(*arguments, progress=progress)
        assert seen == [4] * count, verb.__name__


async def test_its_error_passes_through(client):
    async def progress(nbytes):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        await client.put("bucket", "key", noise(PART + 1), progress=progress)


async def test_it_is_cancelled_with_its_call(client):
    started, ended = asyncio.Event(), asyncio.Event()

    async def progress(nbytes):
        started.set()
        try:
            await asyncio.Future()
        finally:
            ended.set()

    call = asyncio.create_task(client.put("bucket", "key", noise(PART + 1), progress=progress))
    await started.wait()
    call.cancel()
    with pytest.raises(asyncio.CancelledError):
        await call
    assert ended.is_set()
