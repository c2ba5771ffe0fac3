"""RDMA READ and WRITE on a connected queue pair, one at a time."""

import asyncio

from s3rdma._util.buffers import anonymous_memory
from s3rdma.rdma.verbs import abi
from s3rdma.rdma.verbs.binding import Cq, Qp, WorkRequest
from s3rdma.rdma.verbs.domain import Domain
from s3rdma.rdma.verbs.registration import Memory
from s3rdma.server.store.blobs import CHUNK_BYTES

TIMEOUT_SECONDS = 30.0
# pyverbs 44 gives a completion channel no descriptor that a loop could watch.
_POLL_SECONDS = 0.001


class Requester:
    """After any error it must be closed, and so must its queue pair."""

    def __init__(self, domain: Domain, qp: Qp, completions: Cq) -> None:
        self._domain = domain
        self._qp = qp
        self._completions = completions
        self._staging = anonymous_memory(CHUNK_BYTES)
        self._registration = domain.register(Memory.of(self._staging), abi.MrAccess.LOCAL_WRITE)
        self._is_open = True

    async def read(self, address: int, rkey: int, count: int) -> bytes:
        await self._transfer(abi.Opcode.RDMA_READ, address, rkey, count)
        return bytes(self._staging[:count])

    async def write(self, address: int, rkey: int, data: bytes) -> None:
        self._staging[: len(data)] = data
        await self._transfer(abi.Opcode.RDMA_WRITE, address, rkey, len(data))

    def close(self) -> None:
        self._is_open = False
        self._domain.free(self._registration)

    async def _transfer(self, opcode: abi.Opcode, address: int, rkey: int, count: int) -> None:
        if count > len(self._staging):
            raise ValueError(f"a transfer may have {len(self._staging)} bytes")
        ours = self._registration
        self._qp.post(WorkRequest(opcode, ours.addresses.start, ours.lkey, address, rkey, count))
        async with asyncio.timeout(TIMEOUT_SECONDS):
            status = await self._completion()
        if status == abi.WcStatus.RETRY_EXC_ERR:
            raise ConnectionResetError("the client does not answer")
        if status == abi.WcStatus.WR_FLUSH_ERR:
            raise ConnectionResetError("the connection had broken, as when its link went down")
        if status != abi.WcStatus.SUCCESS:
            raise OSError(abi.verbs().ibv_wc_status_str(status).decode())

    async def _completion(self) -> int:
        while self._is_open:
            if (status := self._completions.poll()) is not None:
                return status
            await asyncio.sleep(_POLL_SECONDS)
        raise ConnectionResetError("the client disconnected")
