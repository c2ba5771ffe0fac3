"""Answering a request that carries a token."""

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager

from s3rdma.rdma.schemes import CUOBJECT, HIPOBJECT
from s3rdma.server.behaviour import Behaviour
from s3rdma.server.errors import S3Error
from s3rdma.server.rdma.initiator import Initiator, RemoteWindow
from s3rdma.server.store.blobs import CHUNK_BYTES

_UNWILLING = (Behaviour.DECLINES, Behaviour.DECLINES_WITH_ERROR, Behaviour.UNAWARE)
_CEPH_BUFFER_BYTES = 8 << 20


class Offer:
    """A client's token, if it sent one, and what the server makes of it."""

    def __init__(
        self,
        headers: Mapping[str, str],
        peer: str,
        behaviour: Behaviour,
        initiators: Sequence[Initiator],
        *,
        is_part: bool = False,
    ) -> None:
        schemes = [scheme for scheme in (CUOBJECT, HIPOBJECT) if scheme.token_header in headers]
        self.made = bool(schemes)
        self._scheme = schemes[0] if schemes else CUOBJECT
        self._token = headers.get(self._scheme.token_header, "")
        self._peer = peer
        refuses = is_part and behaviour is Behaviour.VERSITY_CUOBJECT
        self._behaviour = Behaviour.DECLINES_WITH_ERROR if refuses else behaviour
        self._initiator = next(
            (initiator for initiator in initiators if initiator.scheme is self._scheme), None
        )

    @property
    def accepted(self) -> bool:
        willing = self._behaviour not in _UNWILLING
        return self.made and willing and self._initiator is not None

    def decline(self) -> dict[str, str]:
        """The headers that decline the offer; none if there is no offer, or it goes unseen."""
        if not self.made or self.accepted or self._behaviour is Behaviour.UNAWARE:
            return {}
        if self._behaviour is Behaviour.DECLINES_WITH_ERROR:
            raise S3Error("NotImplemented", "RDMA is not enabled")
        return self._scheme.report_headers(501, None)

    def report(self, status: int, count: int) -> dict[str, str]:
        headers = self._scheme.report_headers(status, count)
        if self._behaviour is Behaviour.NOOBAA and self._scheme is CUOBJECT:
            headers["x-amz-rdma-bytes"] = headers.pop("x-amz-rdma-bytes-transferred")
            headers["x-amz-rdma-agent"] = "cuobj"
        return headers

    async def pull(self) -> AsyncIterator[bytes]:
        async with self._open() as window:
            self._check_cap(window.size)
            for offset in range(0, window.size, CHUNK_BYTES):
                yield await window.read(offset, min(CHUNK_BYTES, window.size - offset))

    async def push(self, chunks: Iterable[bytes], size: int) -> None:
        async with self._open() as window:
            if size > window.size:
                raise S3Error("InvalidRDMAToken", f"the window is too small for {size} bytes")
            if size < window.size and self._behaviour is Behaviour.VERSITY_RC:
                raise S3Error("InvalidRequest", f"the window is not {size} bytes long")
            self._check_cap(size)
            offset = 0
            for chunk in chunks:
                await window.write(offset, chunk)
                offset += len(chunk)

    def _check_cap(self, size: int) -> None:
        if size > _CEPH_BUFFER_BYTES and self._behaviour is Behaviour.CEPH:
            raise S3Error("ServiceUnavailable", "there is no buffer that large", status=503)

    @asynccontextmanager
    async def _open(self) -> AsyncIterator[RemoteWindow]:
        assert self._initiator is not None
        try:
            async with self._initiator.open(self._token, self._peer) as window:
                yield window
        except OSError as error:
            raise S3Error("InternalError", f"the out-of-band transfer failed: {error}") from error
