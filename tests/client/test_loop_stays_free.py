import threading

from blockbuster import blockbuster_ctx

import s3rdma
from s3rdma._util.checksums import Checksum
from s3rdma.cli.server_process import server_process
from tests.support.data import PART, noise


async def test_files_settings_and_credentials_are_read_off_the_loop(tmp_path):
    (tmp_path / "in").write_bytes(noise(2 * PART))
    client_class = s3rdma.Client
    # In another process, since blockbuster would watch the server's loop too.
    with (
        server_process("--bucket", "bucket") as (url, _),
        (tmp_path / "in").open("rb") as file,
        blockbuster_ctx("s3rdma") as watch,
    ):
        # Held for a few instructions at a time, by the pool.
        watch.functions["threading.Lock.acquire"].deactivate()
        async with client_class(url, part_size=PART) as client:
            await client.upload_file(tmp_path / "in", "bucket", "a")
            await client.put("bucket", "b", file)
            await client.download_file("bucket", "b", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == noise(2 * PART)


async def test_large_checksums_are_computed_off_the_loop(client, monkeypatch):
    threads, update = [], Checksum.update

    def spy(self, data):
        if len(data) == PART:
            threads.append(threading.current_thread())
        update(self, data)

    monkeypatch.setattr(Checksum, "update", spy)
    await client.put("bucket", "key", noise(PART))
    await client.get("bucket", "key")

    assert len(threads) == 2
    assert threading.current_thread() not in threads
