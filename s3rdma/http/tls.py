"""A connection that speaks TLS.

asyncio's own TLS transport drops what it has not yet delivered when the server closes, and that
may be the end of a reply, or the reason for an early refusal.
"""

import socket
import ssl

from s3rdma._util.buffers import anonymous_memory
from s3rdma.http.connection import Connection
from s3rdma.http.receive import ReceiveBuffer

# Encrypting or decrypting this much holds the loop for a fraction of a millisecond.
_SLICE_BYTES = 256 << 10


class TlsConnection(Connection):
    def __init__(self, sock: socket.socket, context: ssl.SSLContext, host: str) -> None:
        super().__init__(sock)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        self._ciphertext = anonymous_memory(_SLICE_BYTES)
        self._established = self._peer_ended = False

    async def handshake(self) -> None:
        while not self._established:
            try:
                self._tls.do_handshake()
                self._established = True
            except ssl.SSLWantReadError:
                if self._peer_ended:
                    raise ConnectionResetError("the server hung up in the TLS handshake") from None
            self._flush()
            if not self._established:
                await self.wait(None)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._ciphertext

    def buffer_updated(self, nbytes: int) -> None:
        self._incoming.write(self._ciphertext[:nbytes])
        self._on_input()

    def write(self, data: bytes | memoryview) -> None:
        try:
            self._tls.write(data)
        except ssl.SSLError as error:
            self._fail(error)
        self._flush()

    def send_some(self, data: memoryview, offset: int) -> int:
        with data[offset : offset + _SLICE_BYTES] as piece:
            self.write(piece)
            return len(piece)

    def resume_reading(self) -> None:
        if self._established and (
            self._incoming.pending or self._tls.pending() or self._peer_ended
        ):
            self._decrypt()
        if not self._peer_ended:
            super().resume_reading()

    def _new_target(self, view: memoryview, filled: int) -> ReceiveBuffer:
        return ReceiveBuffer(view, filled)

    def _on_peer_ended(self) -> None:
        """The connection closes once all that arrived before has been decrypted."""
        self._peer_ended = True
        self._on_input()

    def _on_input(self) -> None:
        if self._established:
            self._decrypt()
        else:
            self._wake()

    def _decrypt(self) -> None:
        """As much as there is room for. The rest waits, with reading paused."""
        more = True
        while more and not self.closed:
            with super().get_buffer(-1) as room:
                if not room:
                    return
                filled, ended = self._read(room)
                more = filled == len(room)
            if filled:
                super().buffer_updated(filled)
            if ended:
                self._on_closed()
        self._flush()

    def _read(self, room: memoryview) -> tuple[int, bool]:
        """The count, and whether the stream ends after it."""
        filled, size, read = 0, len(room), self._tls.read
        try:
            while filled < size:
                count: int = read(min(size - filled, _SLICE_BYTES), room[filled:])  # type: ignore[assignment]
                if not count:
                    return filled, True
                filled += count
        except ssl.SSLWantReadError:
            return filled, self._peer_ended
        except ssl.SSLError as error:
            self.error = self.error or error
            return filled, True
        return filled, False

    def _flush(self) -> None:
        if self._outgoing.pending:
            ciphertext = self._outgoing.read()
            if not self._peer_ended:
                super().write(ciphertext)

    def _fail(self, error: ssl.SSLError) -> None:
        self.error = self.error or error
        self.abort()
