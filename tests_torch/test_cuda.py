"""GPU memory, through NVIDIA's cuda-bindings, against the stand-in driver in libcuda.c.

Neither a GPU nor a NIC takes part. For the direct paths, the stand-in's device memory is shared
memory, which the server reads and writes by the `shm` provider's tokens.
"""

import asyncio
import ctypes
import os
import struct
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from safetensors import numpy as reference

import s3rdma
from s3rdma import Fallback, safetensors
from s3rdma._util.buffers import address_of
from s3rdma._util.dlpack import CudaBytes
from s3rdma.cli.commands.doctor.gpu import check_gpu
from s3rdma.memory import cuda
from s3rdma.rdma.provider import RegistrationError
from s3rdma.rdma.shm import ShmProvider
from tests.faults import injector
from tests.faults.rig import context_of, open_descriptors
from tests.support.data import MIB, noise

GPUDIRECT, FLUSH_OPTIONS, WRITES_ORDERING, DMA_BUF = 116, 117, 118, 124
SIZE, OFFSET = 11 * MIB + 3, 256
DATA = noise(SIZE)


class Machine:
    """One allocation of the stand-in's, and a NIC that takes the `routes` to it."""

    def __init__(self, driver):
        self.driver = driver
        self.memory = ShmProvider().allocate(12 * MIB)
        self.address = driver.standin_map(address_of(self.memory), len(self.memory))
        self.whole = ShmProvider().register(self.memory, None)
        self.attributes = (ctypes.c_int * 256).in_dll(driver, "standin_attributes")

    def reset(self):
        self.memory[:] = bytes(len(self.memory))
        self.attributes[:] = [0] * 256
        self.attributes[GPUDIRECT] = self.attributes[DMA_BUF] = 1
        self.routes, self.tried, self.open_regions = {"dma-buf", "peermem"}, [], []
        for name in ("flushes", "sync_memops", "copy_error", "copied_bytes"):
            self.variable(name).value = 0

    def variable(self, name):
        return ctypes.c_int.in_dll(self.driver, f"standin_{name}")

    def tensor(self, offset=OFFSET, nbytes=SIZE):
        tensor = CudaBytes(0, self.address + offset, nbytes)
        tensor.dtype, tensor.shape = "uint8", (nbytes,)
        return tensor

    def register(self, address, nbytes, access, dmabuf=None):
        self.tried.append("dma-buf" if dmabuf else "peermem")
        if self.tried[-1] not in self.routes:
            raise RegistrationError(Fallback.REGISTRATION)
        if dmabuf:
            start, size = struct.unpack("2Q", os.pread(dmabuf.fd, 16, 0))
            assert start + dmabuf.offset == address
            assert dmabuf.offset + nbytes <= size
        self.open_regions.append(address)
        return SimpleNamespace(
            token=lambda offset, size: self.whole.token(address - self.address + offset, size),
            close=lambda settled=True: self.open_regions.remove(address),
        )


@pytest.fixture(scope="module")
def loaded_machine(tmp_path_factory):
    library, source = tmp_path_factory.mktemp("cuda") / "libcuda.so.1", Path(__file__).parent
    flags = ["-shared", "-fPIC", "-pthread", "-Wall", "-Werror", "-Wl,-soname,libcuda.so.1"]
    subprocess.run(["cc", *flags, source / "libcuda.c", "-o", library], check=True)
    driver = ctypes.CDLL(library)  # Once it is loaded, the bindings find it by that name.
    driver.standin_map.restype = ctypes.c_size_t
    driver.standin_map.argtypes = [ctypes.c_size_t] * 2
    driver.standin_launch_fill.argtypes = [ctypes.c_size_t, ctypes.c_int, ctypes.c_size_t]
    return Machine(driver)


@pytest.fixture
def machine(loaded_machine, monkeypatch):
    loaded_machine.reset()
    cuda._gpus.get().clear()
    monkeypatch.setattr(ShmProvider, "register_device_memory", loaded_machine.register)
    yield loaded_machine
    assert loaded_machine.open_regions == []
    assert not any("standin-dmabuf" in target for target in open_descriptors())


@pytest.fixture
def connect(server):
    return partial(server.client, rdma="shm", part_size=5 * MIB, checksum=None)


async def round_trip(machine, client):
    machine.memory[OFFSET : OFFSET + SIZE] = DATA
    stored = await client.put("bucket", "key", machine.tensor())
    assert await client.get("bucket", "key") == DATA
    machine.memory[:] = bytes(len(machine.memory))
    loaded = await client.get_into("bucket", "key", machine.tensor())
    assert bytes(machine.memory) == bytes(OFFSET) + DATA + bytes(12 * MIB - OFFSET - SIZE)
    return stored, loaded


@pytest.mark.parametrize(
    ("routes", "expected"),
    [({"dma-buf", "peermem"}, "dma-buf"), ({"peermem"}, "peermem"), (set(), "staged")],
)
async def test_each_route_in_turn(machine, connect, routes, expected):
    machine.routes = routes
    async with connect() as client:
        for result in await round_trip(machine, client):
            assert (result.path, result.gpu_path, result.size) == ("shm", expected, SIZE)
            assert f"GPU memory: {expected}" in result.describe_path()
        assert client.stats.gpu_path == expected
    assert machine.variable("copied_bytes").value == (0 if routes else 2 * SIZE)
    assert machine.variable("sync_memops").value == 1


async def test_a_device_without_dma_buf_is_not_asked_for_one(machine, connect):
    machine.attributes[DMA_BUF] = 0
    async with connect() as client:
        await round_trip(machine, client)
    assert set(machine.tried) == {"peermem"}


@pytest.mark.parametrize("behaviour", ["declines", "unaware", "off"])
async def test_over_http_within_the_memory_limit(machine, server, connect, behaviour):
    server.behaviour = "accepts" if behaviour == "off" else behaviour
    rdma = "off" if behaviour == "off" else "shm"
    async with connect(rdma=rdma, checksum="crc32c", memory_limit=5 * MIB) as client:
        for result in await round_trip(machine, client):
            assert (result.path, result.gpu_path) == ("http", "staged")
        assert context_of(client).memory.pool._total <= 5 * MIB


async def test_a_checksum_takes_a_write_through_the_host(machine, connect):
    async with connect(checksum="crc32c") as client:
        stored, _ = await round_trip(machine, client)
    assert "staged" in stored.gpu_path


async def test_kernels_end_before_a_transfer_begins(machine, connect):
    launch = partial(machine.driver.standin_launch_fill, machine.address + OFFSET)
    async with connect() as client:
        launch(7, 2 * MIB)
        await client.put("bucket", "key", machine.tensor(nbytes=2 * MIB))
        assert await client.get("bucket", "key") == b"\7" * 2 * MIB
        launch(9, 2 * MIB)
        await client.get_into("bucket", "key", machine.tensor())
    cuda.open_gpu(0).synchronize()
    assert machine.memory[OFFSET : OFFSET + 2 * MIB] == b"\7" * 2 * MIB


@pytest.mark.parametrize(("ordering", "flushes"), [(0, 1), (100, 0)])
async def test_writes_are_flushed_if_the_device_asks(machine, connect, ordering, flushes):
    machine.attributes[FLUSH_OPTIONS], machine.attributes[WRITES_ORDERING] = 1, ordering
    async with connect() as client:
        await round_trip(machine, client)
    assert machine.variable("flushes").value == flushes


async def test_a_part_a_small_tensor_and_an_empty_one(machine, connect):
    machine.memory[:SIZE] = DATA
    async with connect() as client:
        upload = await client.create_multipart_upload("bucket", "key")
        part = await client.upload_part(upload, 1, machine.tensor(0, 2 * MIB))
        whole = await client.complete_multipart_upload(upload, [part])
        assert (part.gpu_path, whole.gpu_path) == ("dma-buf", "dma-buf")
        assert await client.get("bucket", "key") == DATA[: 2 * MIB]
        with pytest.raises(s3rdma.InvalidArgumentError, match="holds 10 bytes"):
            await client.get_into("bucket", "key", machine.tensor(0, 10))
        for nbytes, gpu_path in ((10, "staged"), (0, None)):
            result = await client.put("bucket", "key", machine.tensor(0, nbytes))
            assert (result.gpu_path, await client.get("bucket", "key")) == (gpu_path, DATA[:nbytes])


async def test_a_cancelled_read_revokes_its_window(machine, connect, faults):
    async with connect() as client:
        await client.put("bucket", "key", DATA)
        rule = faults.add(injector.stall, injector.GET)
        reading = asyncio.create_task(client.get_into("bucket", "key", machine.tensor()))
        await injector.until(lambda: rule.hits)
        assert len(machine.open_regions) == 1
        reading.cancel()
        with pytest.raises(asyncio.CancelledError):
            await reading
        assert machine.open_regions == []


async def test_a_copy_that_fails_stores_nothing(machine, connect):
    machine.variable("copy_error").value = 700
    async with connect(rdma="off") as client:
        with pytest.raises(s3rdma.S3RdmaError, match="CUDA_ERROR_ILLEGAL_ADDRESS"):
            await client.put("bucket", "key", machine.tensor())
        assert [entry async for entry in client.list("bucket")] == []
        assert [upload async for upload in client.list_multipart_uploads("bucket")] == []


async def test_a_missing_device_or_extra_is_named(machine, client, monkeypatch):
    with pytest.raises(s3rdma.ConfigurationError, match="CUDA device 3 cannot be used"):
        await client.put("bucket", "key", CudaBytes(3, machine.address, 1))
    monkeypatch.setitem(sys.modules, "cuda.bindings.driver", None)
    with pytest.raises(s3rdma.ConfigurationError, match=r"s3rdma\[cuda\]"):
        await client.put("bucket", "key", machine.tensor())


async def test_safetensors(machine, connect):
    spans = {"a": (0, 100), "b": (512, 10 * MIB), "c": (11 * MIB, 3)}
    tensors = {name: machine.tensor(*span) for name, span in spans.items()}
    expected = {name: DATA[start : start + size] for name, (start, size) in spans.items()}
    machine.memory[:SIZE] = DATA
    async with connect() as client:
        saved = await safetensors.save(client, "bucket", "key", {**tensors, "h": np.ones(2)})
        stored = reference.load(await client.get("bucket", "key"))
        assert {name: stored[name].tobytes() for name in spans} == expected
        machine.memory[:SIZE] = bytes(SIZE)
        loaded = await safetensors.load_into(client, "bucket", "key", tensors)
    assert {n: bytes(machine.memory[at : at + size]) for n, (at, size) in spans.items()} == expected
    assert saved.gpu_path == loaded.gpu_path == "dma-buf+staged"


async def test_doctor(machine, connect, monkeypatch):
    monkeypatch.setattr(cuda.Gpu, "allocate", lambda gpu, nbytes: nullcontext(machine.address))
    assert (await check_gpu(connect, "bucket", "scratch")).status == "ok"
    # A NIC that reaches the wrong bytes, alike in both directions.
    wrong = staticmethod(lambda address, nbytes, *_: machine.register(address + 8, nbytes, None))
    monkeypatch.setattr(ShmProvider, "register_device_memory", wrong)
    finding = await check_gpu(connect, "bucket", "scratch")
    assert (finding.status, "other bytes" in finding.summary) == ("failed", True)


async def test_doctor_without_a_direct_route(machine, connect, client):
    machine.routes = set()
    finding = await check_gpu(connect, "bucket", "scratch")
    assert (finding.status, "nvidia-peermem" in finding.next_step) == ("warning", True)
    assert [entry async for entry in client.list("bucket")] == []
