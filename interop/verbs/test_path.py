"""The bytes truly go by RDMA, from and into every kind of memory."""

import asyncio
import mmap
import tempfile
from pathlib import Path

import httpx
import numpy as np
import pytest

import s3rdma
from interop.endpoint import assert_same
from interop.verbs.support import BUCKET, doctor
from s3rdma.rdma.verbs import provider as verbs_provider
from s3rdma.rdma.verbs.abi import ForkStatus
from tests.support.data import MIB, PART, noise

DATA = noise(MIB + 5)


class Scales(httpx.AsyncHTTPTransport):
    """Weighs every HTTP body, either way."""

    nbytes = 0

    async def handle_async_request(self, request):
        sent = await request.aread()
        response = await super().handle_async_request(request)
        received = b"".join([piece async for piece in response.stream])
        self.nbytes += len(sent) + len(received)
        stream = httpx.ByteStream(received)
        return httpx.Response(response.status_code, headers=response.headers, stream=stream)


@pytest.mark.parametrize("size", [MIB, PART + MIB])
async def test_http_carries_none_of_the_data(server, size):
    scales = Scales(verify=False)
    async with server.client(transport=scales) as client:
        await client.put(BUCKET, "weighed", noise(size))
        assert_same(await client.get(BUCKET, "weighed"), noise(size))

    assert 0 < scales.nbytes < 4096  # The XML of multipart uploads.


@pytest.mark.guest
async def test_the_device_counts_the_packets(client):
    async def packets():
        await asyncio.sleep(0.05)  # The kernel caches a reading for 10 ms.
        return int(Path("/sys/class/infiniband/rxe0/ports/1/hw_counters/rcvd_pkts").read_text())

    before = await packets()
    await client.put(BUCKET, "counted", DATA)
    between = await packets()
    await client.get(BUCKET, "counted")

    assert min(between - before, await packets() - between) >= len(DATA) / 4096


async def test_a_part_that_fails_goes_by_http_and_the_rest_by_rdma(client):
    data = noise(2 * PART + MIB)

    result = await client.put(BUCKET, "mixed", data)

    assert (result.rdma_bytes, result.http_bytes, result.path) == (PART + MIB, PART, "rc+http")
    assert result.fallbacks == {"server_error": 1}
    assert_same(await client.get(BUCKET, "mixed"), data)


def read_only_mapping():
    with tempfile.TemporaryFile() as file:
        file.write(DATA)
        file.flush()
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: DATA, id="bytes"),
        pytest.param(lambda: bytearray(DATA), id="bytearray"),
        pytest.param(read_only_mapping, id="read-only mmap"),
        pytest.param(lambda: np.frombuffer(DATA, np.float64, MIB // 8).copy(), id="NumPy"),
    ],
)
async def test_put_registers_the_callers_own_memory(client, registered, make):
    source = make()

    result = await client.put(BUCKET, "source", source)

    assert result.path == "rc"
    assert registered[-1] == (address(source), "READ")
    assert_same(await client.get(BUCKET, "source"), memoryview(source))


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: bytearray(MIB), id="bytearray"),
        pytest.param(lambda: mmap.mmap(-1, MIB), id="mmap"),
        pytest.param(lambda: np.zeros((512, 256)), id="NumPy"),
    ],
)
async def test_get_into_registers_the_callers_own_memory(client, registered, make):
    await client.put(BUCKET, "target", DATA[:MIB])
    target = make()

    result = await client.get_into(BUCKET, "target", target)

    assert result.path == "rc"
    assert registered[-1] == (address(target), "WRITE")
    assert_same(memoryview(target), DATA[:MIB])


async def test_an_allocation_and_the_pool_are_registered_once(client, registered, tmp_path):
    (tmp_path / "file").write_bytes(DATA)

    async def transfer():
        await client.upload_file(tmp_path / "file", BUCKET, "once")
        await client.get_into(BUCKET, "once", memory)
        await client.put(BUCKET, "once", memory)
        await client.download_file(BUCKET, "once", tmp_path / "copy")

    async with client.allocate(len(DATA)) as memory:
        await transfer()
        registered.clear()
        await transfer()

    assert registered == []
    assert client.stats.path == "rc"
    assert_same((tmp_path / "copy").read_bytes(), DATA)


async def test_a_kernel_that_is_unsafe_across_fork_gets_no_private_memory(
    server, registered, monkeypatch
):
    monkeypatch.setattr(verbs_provider, "fork_status", lambda: ForkStatus.DISABLED)
    target = bytearray(len(DATA))
    async with server.client() as client:
        await client.put(BUCKET, "staged", DATA)
        await client.get_into(BUCKET, "staged", target)

    assert client.stats.path == "rc"
    assert {address(DATA), address(target)}.isdisjoint(start for start, _ in registered)
    assert_same(target, DATA)


def test_the_blocking_client(server):
    with s3rdma.SyncClient(server.url, rdma="rc", require_rdma=True) as client:
        assert client.put(BUCKET, "blocking", DATA).path == "rc"
        assert_same(client.get(BUCKET, "blocking"), DATA)


def test_doctor_verifies_rc(server):
    status, checks = doctor(f"s3://{BUCKET} --verify --rdma rc --endpoint-url {server.url}")

    assert status == 0, checks
    assert checks["verify"]["status"] == checks["write"]["status"] == "ok"
    assert "GID 0" in "".join(checks["devices"]["details"])


@pytest.fixture
def registered(monkeypatch):
    """The address and the access of each registration that is made."""
    calls, register = [], verbs_provider.VerbsProvider.register

    def watched(self, view, access):
        calls.append((address(view), access.name))
        return register(self, view, access)

    monkeypatch.setattr(verbs_provider.VerbsProvider, "register", watched)
    return calls


def address(buffer):
    return np.frombuffer(buffer, np.uint8).ctypes.data
