"""A server with an injector, and fixtures that check after every test that nothing is left over."""

import os
from contextlib import suppress

import pytest

from s3rdma.s3 import retry
from s3rdma.server.service import DEFAULT_CREDENTIALS
from s3rdma.testing import Server
from tests.faults.injector import Injector, until
from tests.support.data import KIB, PART

# Eligible under the rig's threshold, and cheap.
SMALL = 16 * KIB


def context_of(client):
    return client._lifetime.context


def assert_all_given_back(client):
    context = context_of(client)
    assert context.memory.budget.in_use == 0
    assert context.session.is_idle
    assert context.driver.windows.all_free
    assert context.open_files.all_free
    idle = sum(len(block.view) for blocks in context.memory.pool._idle.values() for block in blocks)
    assert context.memory.pool._total == idle


def open_descriptors():
    """What each of this process's file descriptors leads to."""
    targets = []
    for fd in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            targets.append(os.readlink(f"/proc/self/fd/{fd}"))
    return targets


async def in_one_part(client, key, data, **conditions):
    upload = await client.create_multipart_upload("bucket", key)
    try:
        part = await client.upload_part(upload, 1, data)
        return await client.complete_multipart_upload(upload, [part], **conditions)
    finally:
        await client.abort_multipart_upload(upload)


class Rig:
    """`faults` applies to `client`s. The witness is a plain client, for looking at the store."""

    def __init__(self, server, faults, new_transport):
        self.server, self.faults = server, faults
        self.witness = server.client(rdma="off", part_size=64 << 20, checksum=None)
        self._new_transport = new_transport
        self._clients = []

    def client(self, **options):
        defaults = {"rdma": "shm", "rdma_threshold": KIB, "part_size": PART, "max_attempts": 3}
        client = self.server.client(**{**defaults, "transport": self._new_transport(), **options})
        self._clients.append(client)
        return client

    async def proven_client(self, **options):
        """One that has had its probe answered."""
        client = self.client(**options)
        assert (await client.put("bucket", "proof", bytes(SMALL))).path == "shm"
        self.faults.calls.clear()
        return client

    async def store(self, data, key="key", **options):
        return await self._unseen(self.witness.put("bucket", key, data, **options))

    async def stored(self, key="key"):
        """The object's bytes, or None."""
        with suppress(FileNotFoundError):
            return await self._unseen(self.witness.get("bucket", key))
        return None

    async def open_uploads(self):
        async def collect():
            return [upload async for upload in self.witness.list_multipart_uploads("bucket")]

        return await self._unseen(collect())

    async def _unseen(self, work):
        rules, self.faults.rules, self.faults.records = self.faults.rules, [], False
        try:
            return await work
        finally:
            self.faults.rules, self.faults.records = rules, True

    async def finish(self):
        """Put the server back as it was, and fail a test that leaked or whose fault never fired."""
        unused = [rule for rule in self.faults.rules if not rule.hits]
        self.faults.rules = []
        for client in self._clients:
            await client.aclose()
        await until(lambda: not self.faults.busy)
        async with self.witness as witness:
            left_open = await self.open_uploads()
            for upload in left_open:
                await witness.abort_multipart_upload(upload)
            await witness.delete_many("bucket", [e.key async for e in witness.list("bucket")])
        assert unused == []
        assert left_open == []
        for client in filter(context_of, self._clients):
            assert_all_given_back(client)


@pytest.fixture(scope="module")
def faulty_server():
    faults = Injector(DEFAULT_CREDENTIALS)
    with Server(buckets=["bucket"], middleware=faults) as server:
        yield server, faults


@pytest.fixture
async def rig(faulty_server, new_transport, monkeypatch):
    """Runs the test over both transports, unless it is marked `direct_only`."""
    monkeypatch.setattr(retry, "_FIRST_DELAY_SECONDS", 0.001)
    server, faults = faulty_server
    server.behaviour, faults.most_busy = "accepts", 0
    faults.calls.clear()
    rig = Rig(server, faults, new_transport)
    yield rig
    await rig.finish()


direct_only = pytest.mark.parametrize("new_transport", ["direct"], indirect=True)
