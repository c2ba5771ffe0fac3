"""upload_file(resume=True)."""

import asyncio
import os
import re
import signal
import sys

import pytest

from s3rdma import AlreadyExistsError, InvalidArgumentError, PermissionDeniedError
from s3rdma.config import options
from s3rdma.server.handlers import multipart
from s3rdma.transfer.upload import sizes
from tests.faults.injector import (
    COMPLETE,
    CREATE,
    LIST_PARTS,
    PART,
    Gate,
    edit_body,
    refuse,
    stall,
    until,
)
from tests.faults.rig import direct_only
from tests.support import data
from tests.support.data import noise

pytestmark = direct_only

STEP = 4096
DATA = noise(3 * STEP + 100)


@pytest.fixture
def journals(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return lambda: list(tmp_path.glob("state/s3rdma/uploads/*"))


@pytest.fixture
def path(tmp_path, monkeypatch, journals):
    """A file of four small parts, with the longest name that a file can have."""
    for module in (options, multipart):
        monkeypatch.setattr(module, "MIN_PART_SIZE", STEP)
    monkeypatch.setitem(options._RANGES, "part_size", (STEP, None))
    monkeypatch.setattr(sizes, "part_size_for", lambda size, least: least)
    path = tmp_path / ("f" * 255)
    path.write_bytes(DATA)
    yield path
    assert journals() == []


async def upload(rig, path, arguments=None, **options):
    client = rig.client(**{"part_size": STEP, **options})
    return await client.upload_file(path, "bucket", "key", resume=True, **(arguments or {}))


async def interrupt(rig, path, **options):
    """Leave parts 1 and 3 stored, with their receipts."""
    rule = rig.faults.add(stall, PART, times=2, where=lambda call: call.number in (2, 4))
    task = asyncio.create_task(upload(rig, path, **options))
    folder = path.parent / "state/s3rdma/uploads"
    await until(
        lambda: rule.hits == 2 and sum(p.read_text().count("etag") for p in folder.iterdir()) == 2
    )
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    rig.faults.calls.clear()


def parts_sent(rig):
    return sorted(c.number for c in rig.faults.calls if c.operation == PART and not c.is_probe)


def hide_md5(rig):
    """Make the listing's ETags no MD5s, as under encryption."""
    rig.faults.add(edit_body(lambda b: re.sub(rb"[0-9a-f]{32}", b"0" * 32, b)), LIST_PARTS)


@pytest.mark.parametrize(
    ("behaviour", "checksum"), [("accepts", "crc32c"), ("accepts", None), ("noobaa", "crc32c")]
)
async def test_only_what_is_missing_is_sent(rig, path, behaviour, checksum):
    rig.server.behaviour = behaviour
    await interrupt(rig, path, checksum=checksum)
    result = await upload(rig, path, checksum=checksum)
    assert (await rig.stored(), parts_sent(rig)) == (DATA, [2, 4])
    assert (result.size, result.rdma_bytes, result.http_bytes) == (len(DATA), STEP + 100, 0)
    assert result.verified == (behaviour == "accepts" and checksum is not None)
    assert "GET bucket" not in rig.faults.seen()  # Some servers list no open uploads.


async def test_a_part_with_no_receipt_is_kept_by_its_md5(rig, path, journals):
    await interrupt(rig, path, checksum=None)
    [journal] = journals()
    journal.write_text(journal.read_text()[:-20])
    await upload(rig, path, checksum=None)
    assert (await rig.stored(), parts_sent(rig)) == (DATA, [2, 4])


async def test_a_part_that_cannot_be_verified_is_sent_again(rig, path):
    await interrupt(rig, path, checksum=None)
    hide_md5(rig)
    await upload(rig, path, checksum=None)
    assert (await rig.stored(), parts_sent(rig)) == (DATA, [1, 2, 3, 4])


@pytest.mark.parametrize("checksum", ["crc32c", None])
@pytest.mark.parametrize("keeps_date", [False, True])
async def test_an_edit_that_keeps_the_size(rig, path, checksum, keeps_date):
    await interrupt(rig, path, checksum=checksum)
    modified = path.stat().st_mtime_ns + (not keeps_date) * 10**9
    path.write_bytes(edited := b"edited" + DATA[6:])
    os.utime(path, ns=(modified, modified))
    await upload(rig, path, checksum=checksum)
    assert await rig.stored() == edited
    assert parts_sent(rig) == ([1, 2, 4] if keeps_date else [1, 2, 3, 4])


async def test_another_part_size_starts_afresh(rig, path):
    await interrupt(rig, path)
    await upload(rig, path, part_size=2 * STEP)
    assert (await rig.stored(), parts_sent(rig)) == (DATA, [1, 2])


async def test_other_attributes_start_afresh(rig, path):
    await interrupt(rig, path)
    await upload(rig, path, {"content_type": "new/type"})
    assert (await rig.witness.head("bucket", "key")).content_type == "new/type"


async def test_an_upload_that_has_expired_starts_afresh(rig, path):
    await interrupt(rig, path)
    await rig.witness.abort_multipart_upload(*await rig.open_uploads())
    await upload(rig, path)
    assert (await rig.stored(), parts_sent(rig)) == (DATA, [1, 2, 3, 4])


async def test_other_writers_uploads_are_left_alone(rig, path):
    theirs = await rig.witness.create_multipart_upload("bucket", "key")
    await rig.witness.upload_part(theirs, 1, DATA[:STEP])
    rig.faults.add(gate := Gate(), COMPLETE)
    running = asyncio.create_task(upload(rig, path))
    await gate.reached()
    assert (await upload(rig, path)).rdma_bytes == len(DATA)
    gate.open()
    await running
    assert [found.upload_id for found in await rig.open_uploads()] == [theirs.upload_id]
    await rig.witness.abort_multipart_upload(theirs)


async def test_more_parts_than_a_page_lists(rig, path, monkeypatch):
    monkeypatch.setattr("s3rdma.server.call._MAX_PAGE_ENTRIES", 3)
    rig.faults.add(refuse(403, "AccessDenied"), COMPLETE)
    with pytest.raises(PermissionDeniedError):
        await upload(rig, path)
    rig.faults.calls.clear()
    await upload(rig, path)
    assert (await rig.stored(), parts_sent(rig)) == (DATA, [])


async def test_a_failed_condition_leaves_nothing_to_resume(rig, path):
    await rig.store(b"old")
    with pytest.raises(AlreadyExistsError):
        await upload(rig, path, {"if_none_match": "*"})
    assert await rig.open_uploads() == []


async def test_a_journal_from_a_later_version_is_not_misread(rig, path, journals):
    await interrupt(rig, path)
    [journal] = journals()
    written = journal.read_text()
    journal.write_text(written.replace('"version": 1', '"version": 2'))
    with pytest.raises(InvalidArgumentError, match="another version"):
        await upload(rig, path)
    journal.write_text(written)
    await upload(rig, path)


CHILD = """
import sys, s3rdma
with s3rdma.SyncClient(sys.argv[1], rdma="off", part_size=5 << 20, max_concurrency=1) as client:
    client.upload_file(sys.argv[2], "bucket", "key", resume=True)
"""


async def test_after_sigkill(rig, tmp_path, journals):
    path, whole = tmp_path / "file", noise(data.PART + 100)
    path.write_bytes(whole)
    rule = rig.faults.add(stall, PART, number=2)
    command = sys.executable, "-c", CHILD, rig.server.endpoint_url, path
    child = await asyncio.create_subprocess_exec(*command)
    try:
        await until(lambda: rule.hits)
    finally:
        child.send_signal(signal.SIGKILL)
        await child.wait()
    rig.faults.calls.clear()
    result = await upload(rig, path, part_size=None, rdma="off")
    assert (result.http_bytes, rig.faults.seen(CREATE)) == (100, [])
    assert (await rig.stored(), journals()) == (whole, [])
