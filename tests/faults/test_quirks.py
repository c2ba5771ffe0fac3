"""What real servers do, played by the embedded one."""

import re

import pytest

from s3rdma import AlreadyExistsError, IntegrityError, NotFoundError, PreconditionError
from tests.faults.injector import COMPLETE, CREATE, HEAD, LIST_PARTS, PUT, edit_body, rewrite
from tests.faults.rig import SMALL, direct_only, in_one_part
from tests.support.data import noise

pytestmark = direct_only
DATA, OLD = noise(SMALL), b"the old object"
NO_CONDITIONS = rewrite({"if-match": None, "if-none-match": None})


async def test_rclone_names_a_reply_without_its_suffix(rig):
    shorten = edit_body(lambda body: body.replace(b"UploadResult", b"Upload"))
    rig.faults.add(shorten, CREATE, is_probe=None, times=None)
    assert (await in_one_part(rig.client(), "key", DATA)).path == "shm"


@pytest.mark.parametrize("spelling", [b"&#x01;", b"&#x1;", b"&#1;", b"\x01"])
async def test_a_control_character_in_a_key_is_echoed_in_xml(rig, spelling):
    echo = edit_body(lambda body: body.replace(b"<Bucket>", b"<Key>a%b</Key><Bucket>" % spelling))
    rig.faults.add(echo, CREATE, LIST_PARTS, COMPLETE, is_probe=None, times=None)
    assert (await in_one_part(rig.client(), "a\x01", DATA)).path == "shm"


async def test_ceph_completes_with_an_empty_etag(rig):
    client = rig.client()
    rig.faults.add(edit_body(lambda body: re.sub(b"<ETag>[^<]*", b"<ETag>", body)), COMPLETE)
    result = await in_one_part(client, "key", DATA)
    assert result.etag == (await client.head("bucket", "key")).etag
    with pytest.raises(ValueError, match="empty"):
        await client.put("bucket", "key", OLD, if_match="")


async def test_conditions_hold_where_complete_ignores_them(rig):
    client, etag = rig.client(), (await rig.store(OLD)).etag
    rig.faults.add(NO_CONDITIONS, COMPLETE, times=None)
    with pytest.raises(AlreadyExistsError):
        await in_one_part(client, "key", DATA, if_none_match="*")
    with pytest.raises(PreconditionError):
        await in_one_part(client, "key", DATA, if_match='"other"')
    with pytest.raises(NotFoundError):
        await in_one_part(client, "missing", DATA, if_match=etag)
    assert await rig.stored() == OLD
    await in_one_part(client, "key", DATA, if_match=etag)
    assert await rig.stored() == DATA


async def test_if_match_holds_where_head_ignores_it(rig):
    client, etag = rig.client(), (await rig.store(OLD)).etag
    rig.faults.add(NO_CONDITIONS, HEAD, times=None)
    for holding in (etag, "*", f'"other", {etag}'):
        assert (await client.head("bucket", "key", if_match=holding)).etag == etag
    with pytest.raises(PreconditionError):
        await client.head("bucket", "key", if_match='"other"')


@pytest.mark.parametrize("key", ["folder/", "folder\\"])
async def test_seaweedfs_keeps_no_data_under_a_folders_key(rig, key):
    async def keep_nothing(call):
        return await call.forward({"x-amz-checksum-crc32c": None}, b"")

    rig.faults.add(keep_nothing, PUT)
    with pytest.raises(IntegrityError, match="folder"):
        await rig.client().put("bucket", key, b"data")
