import asyncio
import errno
import fcntl
import os
import socket
import sys

import pytest

from s3rdma import IntegrityError, NotFoundError, PermissionDeniedError, ResponseError
from tests.faults.injector import GET, HEAD, Gate, refuse, stall, until
from tests.faults.rig import direct_only
from tests.support.data import KIB, PART, noise

pytestmark = direct_only
DATA = noise(2 * PART + KIB)


def is_second(call):
    return call.headers.get("range", "").startswith(f"bytes={PART}-")


async def killed_download(rig, path, resume):
    """SIGKILL a process that has the first and the last of three ranges."""
    rig.faults.add(stall, GET, where=is_second)
    program = (
        "import s3rdma, sys;"
        f"s3rdma.SyncClient(sys.argv[1], part_size={PART}, hedge=False).download_file("
        f"'bucket', 'key', sys.argv[2], resume={resume})"
    )
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-c", program, rig.server.endpoint_url, path
    )
    try:
        await until(lambda: any(p.stat().st_size == len(DATA) for p in path.parent.iterdir()))
        if resume:
            [journal] = path.parent.glob("*.journal")
            await until(lambda: journal.read_text().count("\n") == 3)
    finally:
        child.kill()
        await child.wait()


async def failed_download(rig, path):
    rig.faults.add(refuse(403), GET, where=is_second)
    with pytest.raises(PermissionDeniedError):
        await rig.client(max_concurrency=1).download_file("bucket", "key", path, resume=True)


@pytest.mark.parametrize("resume", [True, False])
async def test_after_a_kill_nothing_is_left_and_a_resume_moves_the_rest(rig, tmp_path, resume):
    path, client = tmp_path / ("n" * 255), rig.client(rdma="off", part_size=PART + 1)
    await client.put("bucket", "key", DATA)
    await killed_download(rig, path, resume)
    result = await client.download_file("bucket", "key", path, resume=resume)
    assert (result.size, result.verified) == (len(DATA), True)
    assert result.http_bytes == (PART if resume else len(DATA))
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (DATA, [path])


@pytest.mark.parametrize("change", ["none", "object", "data", "journal", "no resume"])
async def test_only_what_can_be_trusted_is_kept(rig, tmp_path, change):
    path, data = tmp_path / "file", DATA[::-1][:-7] if change == "object" else DATA
    await rig.store(DATA)
    await failed_download(rig, path)
    partial, journal = sorted(tmp_path.iterdir())
    await rig.store(data)
    if change == "data":
        partial.write_bytes(b"x" + partial.read_bytes()[1:])
    if change == "journal":
        journal.write_bytes(journal.read_bytes()[:-5] + b"\xff")
    client = rig.client(rdma="off")
    result = await client.download_file("bucket", "key", path, resume=change != "no resume")
    assert result.http_bytes == len(data) - PART * (change == "none")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (data, [path])


async def test_nothing_is_kept_of_an_object_that_is_gone(rig, tmp_path):
    await rig.store(DATA)
    await failed_download(rig, tmp_path / "file")
    await rig.witness.delete("bucket", "key")
    with pytest.raises(NotFoundError):
        await rig.client().download_file("bucket", "key", tmp_path / "file", resume=True)
    assert list(tmp_path.iterdir()) == []


async def test_bytes_that_fail_their_checksum_are_not_kept(rig, tmp_path):
    async def flip(call):
        reply = await call.forward()
        reply.body = reply.body[::-1]
        return reply

    client = rig.client(rdma="off")
    await client.put("bucket", "key", DATA)
    rig.faults.add(flip, GET, where=is_second)
    with pytest.raises(IntegrityError):
        await client.download_file("bucket", "key", tmp_path / "file", resume=True)
    assert list(tmp_path.iterdir()) == []


async def test_two_downloads_to_one_path_keep_apart(rig, tmp_path):
    client, gate, path = rig.client(hedge=False), Gate(), tmp_path / "file"
    await rig.store(DATA)
    await rig.store(b"other", "other")
    rig.faults.add(gate, GET, where=is_second)
    first = asyncio.create_task(client.download_file("bucket", "key", path, resume=True))
    await gate.reached()
    await client.download_file("bucket", "other", path, resume=True)
    assert path.read_bytes() == b"other"
    gate.open()
    await first
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (DATA, [path])


async def test_a_link_under_the_partial_files_name_is_not_followed(rig, tmp_path):
    await rig.store(DATA)
    await failed_download(rig, tmp_path / "file")
    partial = min(tmp_path.iterdir())
    (tmp_path / "precious").write_bytes(b"mine")
    partial.unlink()
    os.symlink(tmp_path / "precious", partial)
    await rig.client().download_file("bucket", "key", tmp_path / "file", resume=True)
    assert [(tmp_path / name).read_bytes() for name in ("file", "precious")] == [DATA, b"mine"]


async def test_a_resume_that_finds_the_server_down_loses_nothing(rig, tmp_path):
    path, client = tmp_path / "file", rig.client(rdma="off", max_attempts=1)
    await rig.store(DATA)
    await failed_download(rig, path)
    rig.faults.add(refuse(502), HEAD)
    with pytest.raises(ResponseError):
        await client.download_file("bucket", "key", path, resume=True)
    result = await client.download_file("bucket", "key", path, resume=True)
    assert (path.read_bytes(), result.http_bytes) == (DATA, len(DATA) - PART)


async def test_a_read_only_target_can_be_resumed_and_stays_read_only(rig, tmp_path):
    path = tmp_path / "file"
    path.touch(0o400)
    await rig.store(DATA)
    await failed_download(rig, path)
    assert min(tmp_path.iterdir()).stat().st_mode & 0o777 == 0o600
    await rig.client().download_file("bucket", "key", path, resume=True)
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (DATA, 0o400)


async def test_hosts_that_do_not_see_each_others_locks_keep_apart(rig, tmp_path, monkeypatch):
    client, gate, path = rig.client(hedge=False, max_concurrency=1), Gate(), tmp_path / "file"
    await rig.store(DATA)
    await rig.store(b"other", "other")
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    rig.faults.add(gate, GET, where=is_second)
    first = asyncio.create_task(client.download_file("bucket", "key", path))
    await gate.reached()
    monkeypatch.setattr(socket, "gethostname", lambda: "another host")
    await rig.client().download_file("bucket", "other", path)
    gate.open()
    await first
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (DATA, [path])


async def test_nothing_is_left_on_a_file_system_without_locks(rig, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    await rig.store(b"data")
    await rig.client().download_file("bucket", "key", tmp_path / "file")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("file", b"data")]
