"""Headers and locks that guard data must hold, or say that they cannot."""

import errno
import fcntl

import pytest

from s3rdma import InvalidArgumentError, PreconditionError
from tests.support.data import PART, noise


async def test_a_condition_at_an_uploads_creation_guards_its_completion(rig):
    await rig.store(b"old")
    client, append = rig.client(), {"x-amz-write-offset-bytes": "3"}
    with pytest.raises(InvalidArgumentError, match="replace the object"):
        await client.create_multipart_upload("bucket", "key", headers=append)
    upload = await client.create_multipart_upload("bucket", "key", headers={"if-none-match": "*"})
    part = await client.upload_part(upload, 1, b"new")
    with pytest.raises(PreconditionError):
        await client.complete_multipart_upload(upload, [part])
    await client.abort_multipart_upload(upload)
    assert await rig.stored() == b"old"


async def test_without_locks_a_transfer_works_and_warns_that_it_cannot_resume(
    rig, tmp_path, monkeypatch, caplog
):
    def no_locks(*arguments):
        raise OSError(errno.ENOSYS, "no locks here")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (tmp_path / "up").write_bytes(data := noise(PART + 1))
    client = rig.client()
    await client.upload_file(tmp_path / "up", "bucket", "key", resume=True)
    await client.download_file("bucket", "key", tmp_path / "down", resume=True)
    assert (tmp_path / "down").read_bytes() == data
    assert caplog.text.count("cannot be resumed") == 2
    assert {path.name for path in tmp_path.rglob("*") if path.is_file()} == {"up", "down"}


async def test_the_payer_is_named_when_uploads_are_listed(rig):
    payer = {"x-amz-request-payer": "requester"}
    assert [u async for u in rig.client().list_multipart_uploads("bucket", headers=payer)] == []
    assert rig.faults.calls[0].headers["x-amz-request-payer"] == "requester"
