"""Tensors that have DLPack and no buffer, through the verbs."""

import ctypes
import gc
import weakref

import ml_dtypes
import numpy as np
import pytest

from s3rdma import InvalidArgumentError, InvalidTypeError
from s3rdma._util import dlpack
from s3rdma._util.buffers import flat_view

GRID = np.arange(24, dtype=np.float32).reshape(4, 6)


class Tensor:
    """NumPy's capsule, with changes to its DLTensor."""

    def __init__(self, array, **changes):
        self.array, self.changes = array, changes

    def __dlpack__(self, **options):
        capsule = self.array.__dlpack__(**options)
        layout, _ = dlpack._unpack(capsule)
        for name, value in self.changes.items():
            setattr(layout, name, value)
        return capsule


class OldTensor(Tensor):
    def __dlpack__(self, stream=None):
        return super().__dlpack__()


@pytest.mark.parametrize("kind", [Tensor, OldTensor])
@pytest.mark.parametrize(
    "array",
    [GRID, GRID[1:3], GRID[::4], GRID[:0, ::2], np.array(1.5), np.ones(5, bool), np.full(3, 2j)],
    ids=["whole", "rows", "one row", "empty", "scalar", "bool", "complex"],
)
def test_a_view_has_the_tensors_bytes(kind, array):
    assert flat_view(kind(array)) == array.tobytes()


async def test_the_verbs_take_tensors(client):
    source = np.arange(3 << 19, dtype=np.int32)
    target = np.zeros_like(source)
    assert (await client.put("bucket", "key", Tensor(source))).size == source.nbytes
    assert (await client.get_into("bucket", "key", Tensor(target))).gpu_path is None
    assert np.array_equal(source, target)

    upload = await client.create_multipart_upload("bucket", "parts")
    part = await client.upload_part(upload, 1, Tensor(GRID))
    await client.complete_multipart_upload(upload, [part])
    assert await client.get("bucket", "parts") == GRID.tobytes()


async def test_nothing_before_a_byte_offset_is_touched(client):
    memory = np.zeros(8, np.uint8)
    await client.put("bucket", "key", b"\1\2\3\4")
    await client.get_into("bucket", "key", Tensor(memory[:4], byte_offset=3))
    assert memory.tolist() == [0, 0, 0, 1, 2, 3, 4, 0]


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, ml_dtypes.float8_e4m3fn])
@pytest.mark.parametrize("shape", [(2, 3), (), (0, 3)])
def test_dtypes_that_numpy_does_not_export(dtype, shape):
    source, target = np.full(shape, 1.5, dtype), np.zeros(shape, dtype)
    flat_view(target, writable=True)[:] = flat_view(source)
    assert target.tobytes() == source.tobytes()


@pytest.mark.parametrize(
    ("tensor", "complaint"),
    [
        (Tensor(GRID.T), "not C-contiguous"),
        (Tensor(np.asfortranarray(GRID)), "not C-contiguous"),
        (Tensor(GRID[::-1]), "not C-contiguous"),
        (Tensor(np.broadcast_to(GRID[0], (3, 6))), "not C-contiguous"),
        (GRID.astype(ml_dtypes.bfloat16).T, "not C-contiguous"),
        (Tensor(GRID, device=(ctypes.c_int32 * 2)(10, 0)), "ROCm"),
        (Tensor(GRID, device=(ctypes.c_int32 * 2)(2, 0)), "on a GPU"),
        (Tensor(GRID, data=0), "no memory"),
        (Tensor(GRID.astype(">f4")), "cannot be viewed as bytes"),
    ],
)
def test_what_cannot_work_is_refused(tensor, complaint):
    with pytest.raises(InvalidArgumentError, match=complaint):
        flat_view(tensor)


def test_a_read_only_tensor_is_a_source_but_no_target():
    tensor = Tensor(np.frombuffer(b"abcd", np.uint8))
    assert flat_view(tensor) == b"abcd"
    with pytest.raises(InvalidTypeError, match="read-only"):
        flat_view(tensor, writable=True)


def test_the_memory_lives_as_long_as_its_view():
    array = np.ones(10)
    watch, view = weakref.ref(array), flat_view(Tensor(array))
    del array
    gc.collect()
    assert watch() is not None
    view.release()
    assert watch() is None
