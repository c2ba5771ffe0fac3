"""`doctor --verify` for those who have a GPU: bytes go from its memory to the server, and back."""

import os
from collections.abc import Callable

from s3rdma._util.concurrency import in_thread, run_shielded
from s3rdma._util.dlpack import CudaBytes
from s3rdma.cli.commands.doctor.findings import Finding, Status
from s3rdma.client import Client
from s3rdma.errors import ConfigurationError, IntegrityError, S3RdmaError
from s3rdma.memory.cuda import Gpu, open_gpu
from s3rdma.memory.gpu_buffer import STAGED
from s3rdma.models import TransferResult

# Neither end lies on a page boundary, as with most tensors.
_OFFSET, _NBYTES = 256, (2 << 20) + 1000
_IF_STAGED = (
    "for bytes to go straight to the GPU, use NVIDIA's open kernel modules on Linux 5.12 or later "
    "(dma-buf), or load nvidia-peermem"
)


async def check_gpu(new_client: Callable[..., Client], bucket: str, key: str) -> Finding:
    """Tries the first visible GPU. `new_client` takes `Client`'s options; `key` is for scratch."""
    try:
        gpu = await in_thread(open_gpu, 0)
        # A checksum would bring the bytes through the host, and so hide the direct path.
        async with new_client(checksum=None) as client, new_client(rdma="off") as witness:
            results = await _round_trip(gpu, client, witness, bucket, key)
    except ConfigurationError as error:
        return Finding("gpu", Status.SKIPPED, error.message)
    except S3RdmaError as error:
        return Finding("gpu", Status.FAILED, str(error), "keep tensors on the CPU for transfers")
    details = [f"{verb}: {result.describe_path()}" for verb, result in results.items()]
    if any(STAGED in str(result.gpu_path) for result in results.values()):
        summary = "every byte came back, but through the host's memory"
        return Finding("gpu", Status.WARNING, summary, _IF_STAGED, details)
    return Finding("gpu", Status.OK, "every byte came back, straight to the GPU", details=details)


async def _round_trip(
    gpu: Gpu, client: Client, witness: Client, bucket: str, key: str
) -> dict[str, TransferResult]:
    data, copy, version = os.urandom(_NBYTES), bytearray(_NBYTES), None
    with gpu.allocate(2 * _NBYTES) as allocation:
        address = allocation + _OFFSET
        tensor = CudaBytes(0, address, _NBYTES)
        try:
            await in_thread(gpu.write, address, memoryview(data))
            stored = await client.put(bucket, key, tensor)
            version = stored.version_id
            if await witness.get(bucket, key) != data:
                raise IntegrityError("the server holds other bytes than the GPU did")
            await in_thread(gpu.write, address, memoryview(copy))
            loaded = await client.get_into(bucket, key, tensor)
            await in_thread(gpu.read, address, memoryview(copy))
            if copy != data:
                raise IntegrityError("other bytes arrived on the GPU than the server holds")
            return {"PUT": stored, "GET": loaded}
        finally:
            await run_shielded(witness.delete(bucket, key, version_id=version))
