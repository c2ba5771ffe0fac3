"""A connection that speaks TLS.

OpenSSL reads and writes the socket itself, from and into the caller's memory. asyncio's own TLS
transport copies everything twice more, and drops what it has not yet delivered when the server
closes, which may be the end of a reply or the reason for an early refusal.
"""

import socket
import ssl
from typing import Any

from s3rdma.http.connection import Connection
from s3rdma.http.receive import BatchedReceiveBuffer, ReceiveBuffer

_RECORD_BYTES = 16 << 10
# Encrypting or decrypting this much holds the loop for about a millisecond.
_SLICE_BYTES = 1 << 20
_WOULD_BLOCK = (ssl.SSLWantReadError, ssl.SSLWantWriteError)


class TlsConnection(Connection):
    """It has no transport: it watches its socket through the loop."""

    _socket: ssl.SSLSocket

    def __init__(self, sock: socket.socket, context: ssl.SSLContext, host: str) -> None:
        super().__init__(
            context.wrap_socket(sock, do_handshake_on_connect=False, server_hostname=host)
        )
        self._fd = self._socket.fileno()
        self._unsent = b""

    async def open(self) -> None:
        try:
            await self._handshake()
        except BaseException:
            self.abort()
            raise
        self._start_reading()

    async def _handshake(self) -> None:
        while True:
            try:
                self._socket.do_handshake()
                return
            except ssl.SSLWantReadError:
                self._loop.add_reader(self._fd, self._wake)
            except ssl.SSLWantWriteError:
                self._loop.add_writer(self._fd, self._wake)
            except (ssl.SSLEOFError, ssl.SSLZeroReturnError):
                raise ConnectionResetError("the server hung up in the TLS handshake") from None
            await self.wait(None)
            self._unwatch()

    def abort(self) -> None:
        self.on_activity = None
        self._on_closed()

    def write(self, data: bytes) -> None:
        if self._writing:
            sent = self.send_some(memoryview(data), 0)
            self._unsent += data[sent:]
            self._writing = self._writing and not self._unsent
            if self._unsent and self.error is None and not self.closed:
                self._loop.add_writer(self._fd, self._flush)
        else:
            self._unsent += data

    def send_some(self, data: memoryview, offset: int) -> int:
        position, stop, write = offset, min(offset + _SLICE_BYTES, len(data)), self._socket.write
        try:
            while position < stop:
                position += write(data[position : position + _RECORD_BYTES])
        except _WOULD_BLOCK:
            # OpenSSL holds this record already, and must be offered the same bytes again.
            self._unsent, self._writing = bytes(data[position : position + _RECORD_BYTES]), False
            position += len(self._unsent)
            self._loop.add_writer(self._fd, self._flush)
        except (OSError, ValueError) as error:
            # Reading goes on, and ends the connection: the server's reason may be there.
            self.error, self._writing = self.error or error.with_traceback(None), False
        return position - offset

    def resume_reading(self) -> None:
        super().resume_reading()
        # The socket shows nothing of a record that has been read only in part.
        if self._reading and not self.closed and self._socket.pending():
            self._receive_now()

    def _start_reading(self) -> None:
        self._loop.add_reader(self._fd, self._receive_now)

    def _stop_reading(self) -> None:
        self._loop.remove_reader(self._fd)

    def _flush(self) -> None:
        self._loop.remove_writer(self._fd)
        unsent, self._unsent, self._writing = self._unsent, b"", True
        self.write(unsent)
        if self._writing:
            self._wake()

    def _receive_now(self) -> None:
        with self.get_buffer(-1) as room:
            filled, ended = self._read(room, is_body=self._target is not None)
        if filled:
            self.buffer_updated(filled)
        if ended:
            self._on_closed()
        elif self._reading and not self.closed and self._socket.pending():
            self._loop.call_soon(self.resume_reading)

    def _read(self, room: memoryview, *, is_body: bool) -> tuple[int, bool]:
        """The count, and whether the stream ends after it."""
        filled, stop = 0, min(len(room), _SLICE_BYTES)
        read: Any = self._socket.read  # Given a buffer, it returns a count.
        try:
            while filled < stop:
                count: int = read(_RECORD_BYTES, room[filled:])
                if not count:
                    return filled, True
                filled += count
                if count < _RECORD_BYTES and not is_body:
                    break  # Most likely all of a small reply; if not, the loop calls again.
        except _WOULD_BLOCK:
            pass
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return filled, True
        return filled, False

    def _new_target(self, view: memoryview, filled: int) -> ReceiveBuffer:
        if BatchedReceiveBuffer.suits(len(view) - filled):
            # OpenSSL may hold part of a record, which the kernel then never sees again.
            return BatchedReceiveBuffer(view, filled, self._socket, held=2 * _RECORD_BYTES)
        return ReceiveBuffer(view, filled)

    def _on_closed(self) -> None:
        if not self.closed:
            self._unwatch()
            self._socket.close()
        super()._on_closed()

    def _unwatch(self) -> None:
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
