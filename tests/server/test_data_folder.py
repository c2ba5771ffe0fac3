import os
import sqlite3
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from s3rdma import ConfigurationError
from s3rdma.cli.server_process import server_process
from s3rdma.server.service import DEFAULT_CREDENTIALS
from s3rdma.server.store.sqlite import SqliteStore
from s3rdma.testing import Server
from tests.server import raw
from tests.support.boto import stock_boto3
from tests.support.data import MIB, noise


def database(folder):
    return closing(sqlite3.connect(folder / "s3rdma.sqlite"))


def count(folder, prefix):
    with database(folder) as db:
        query = "SELECT count(*) FROM entries WHERE key BETWEEN ? AND ?"
        return db.execute(query, (prefix, prefix + b"\xff")).fetchone()[0]


def test_kill_9_keeps_what_was_acknowledged_and_nothing_else(tmp_path):
    old = noise(2 * MIB + 1)
    with server_process("--data", str(tmp_path), "--bucket", "bucket") as (url, process):
        server = SimpleNamespace(endpoint_url=url, credentials=DEFAULT_CREDENTIALS)
        assert raw.send(server, "PUT", "/bucket/overwritten", body=old).status == 200
        length = {"content-length": str(3 * MIB)}
        with raw.connect(server) as unfinished:
            head = raw.head(server, "PUT", "/bucket/overwritten", headers=length)
            unfinished.sendall(head + bytes(2 * MIB))
            while not count(tmp_path, b"unowned/"):
                time.sleep(0.01)
            assert raw.send(server, "GET", "/bucket/overwritten").body == old
            assert raw.send(server, "PUT", "/bucket/../../last", body=b"word").status == 200
            process.kill()
            assert process.wait() == -9
    with Server(data=tmp_path) as server:
        assert raw.send(server, "GET", "/bucket/overwritten").body == old
        assert raw.send(server, "GET", "/bucket/../../last").body == b"word"
    assert (count(tmp_path, b"chunk/"), count(tmp_path, b"unowned/")) == (4, 0)
    assert os.listdir(tmp_path) == ["s3rdma.sqlite"]


def test_a_write_that_fails_half_way_changes_nothing(tmp_path):
    with closing(SqliteStore(tmp_path)) as kv:
        kv.write({b"a": b"old"})
        with pytest.raises(sqlite3.Error):
            kv.write({b"a": None, b"b": b"new", b"c": object()})
        assert list(kv.scan(b"")) == [(b"a", b"old")]


def test_a_folder_of_format_1_opens(tmp_path):
    with database(tmp_path) as db:
        db.executescript(Path(__file__).with_name("format_1.sql").read_text())
    with Server(data=tmp_path) as server:
        s3, at = stock_boto3(server), {"Bucket": "bucket", "Key": "notes/grüße"}
        got = s3.get_object(**at, ChecksumMode="ENABLED")
        assert (got["Body"].read(), got["ChecksumCRC32"]) == (b"hello", "NhCmhg==")
        assert (got["ContentType"], got["Metadata"]) == ("text/plain", {"a": "b"})
        assert got["ETag"] == '"5d41402abc4b2a76b9719d911017c592"'
        assert got["LastModified"].timestamp() == 1_790_000_000
        listed = s3.list_objects_v2(Bucket="bucket")["Contents"]
        assert [item["Size"] for item in listed] == [0, MIB + 2, 5]
        assert raw.send(server, "GET", "/bucket/large").body == bytes(MIB) + b"!?"

        [found] = s3.list_multipart_uploads(Bucket="bucket")["Uploads"]
        upload = {"Bucket": "bucket", "Key": found["Key"], "UploadId": found["UploadId"]}
        [part] = s3.list_parts(**upload)["Parts"]
        parts = [{"PartNumber": part["PartNumber"], "ETag": part["ETag"]}]
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        assert raw.send(server, "GET", "/bucket/unfinished").body == b"x"
    assert count(tmp_path, b"unowned/") == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("PRAGMA user_version = 2", "format version 2, and this release reads version 1"),
        ("PRAGMA application_id = 7", "not an s3rdma store"),
        (None, "not a database"),
    ],
)
def test_what_is_not_format_1_is_refused_and_left_alone(tmp_path, change, message):
    SqliteStore(tmp_path).close()
    file = tmp_path / "s3rdma.sqlite"
    with database(tmp_path) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)
        db.execute(change or "")
    if change is None:
        file.write_bytes(noise(4096))
    before = file.read_bytes()
    with pytest.raises(ConfigurationError, match=message):
        Server(data=tmp_path)
    assert file.read_bytes() == before


def test_one_server_to_a_folder(tmp_path):
    with Server(data=tmp_path), pytest.raises(ConfigurationError, match="another server"):
        Server(data=tmp_path)
