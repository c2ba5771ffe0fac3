"""A connection that speaks TLS.

OpenSSL encrypts from, and decrypts into, the caller's memory. Its records pass through memory in
batches, since on a socket it makes a system call for each 16 KiB that it writes, and two for each
that it reads. asyncio's own TLS transport copies everything twice more, and drops what it has not
yet delivered when the server closes, which may be the end of a reply or the reason for a refusal.
"""

import socket
import ssl
import threading
from typing import Any

from s3rdma._util.buffers import anonymous_memory
from s3rdma.http.connection import Connection
from s3rdma.http.receive import BatchedReceiveBuffer, ReceiveBuffer

_RECORD_BYTES = 16 << 10
# Small enough to stay in the processor's cache between OpenSSL and the kernel.
_BATCH_BYTES = 256 << 10
# Encrypting or decrypting this much holds the loop for about two milliseconds.
_SLICE_BYTES = 2 << 20
_NOTHING = memoryview(b"")


class _Scratch(threading.local):
    """A loop's connections can share one, since each empties it at once."""

    def __init__(self) -> None:
        self.memory = anonymous_memory(_BATCH_BYTES)


_scratch = _Scratch()


class TlsConnection(Connection):
    """It has no transport: it watches its socket through the loop."""

    def __init__(self, sock: socket.socket, context: ssl.SSLContext, host: str) -> None:
        super().__init__(sock)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        self._fd = sock.fileno()
        self._unsent = _NOTHING  # Encrypted, and older than what `_outgoing` holds.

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
                self._tls.do_handshake()
                self._flush()
                return
            except ssl.SSLWantReadError:
                self._flush()
            except (ssl.SSLEOFError, ssl.SSLZeroReturnError):
                raise ConnectionResetError("the server hung up in the TLS handshake") from None
            while not self._fetch():
                self._loop.add_reader(self._fd, self._wake)
                await self.wait(None)
                self._loop.remove_reader(self._fd)

    def abort(self) -> None:
        self.on_activity = None
        self._on_closed()

    def write(self, data: bytes | memoryview) -> None:
        if self.error is None and not self.closed:
            try:
                written = self._tls.write(data)
                while written < len(data):
                    written += self._tls.write(data[written:])
            except OSError as error:
                self._stop_writing(error)
            if self._writing:
                self._flush()
        else:
            self._writing = False

    def send_some(self, data: memoryview, offset: int) -> int:
        position, stop = offset, min(offset + _SLICE_BYTES, len(data))
        while position < stop and self._writing:
            with data[position : position + _BATCH_BYTES] as batch:
                self.write(batch)
                position += len(batch)
        return position - offset

    def resume_reading(self) -> None:
        super().resume_reading()
        # The socket shows nothing of what has been taken from it.
        if self._holds_data():
            self._receive_now()

    def _start_reading(self) -> None:
        self._loop.add_reader(self._fd, self._receive_now)

    def _stop_reading(self) -> None:
        self._loop.remove_reader(self._fd)

    def _holds_data(self) -> bool:
        is_open = self._reading and not self.closed
        return is_open and bool(self._incoming.pending or self._tls.pending())

    def _flush(self) -> None:
        try:
            while self._unsent or self._outgoing.pending:
                self._unsent = self._unsent or memoryview(self._outgoing.read())
                self._unsent = self._unsent[self._socket.send(self._unsent) :]
        except BlockingIOError:
            self._writing = False
            self._loop.add_writer(self._fd, self._on_writable)
        except OSError as error:
            self._stop_writing(error)
        else:
            self._unsent = _NOTHING  # Or its empty end would keep the last batch alive.

    def _on_writable(self) -> None:
        self._loop.remove_writer(self._fd)
        self._writing = True
        self._flush()
        if self._writing:
            self._wake()

    def _stop_writing(self, error: OSError) -> None:
        """Reading goes on, and ends the connection: the server's reason may be there."""
        self.error, self._writing = self.error or error.with_traceback(None), False

    def _fetch(self) -> bool:
        """Hand OpenSSL what the socket has, or its end. False if there is nothing yet."""
        memory = _scratch.memory
        try:
            count = self._socket.recv_into(memory)
        except BlockingIOError:
            return False
        if count:
            self._incoming.write(memory[:count])
        else:
            self._incoming.write_eof()
        return True

    def _receive_now(self) -> None:
        with self.get_buffer(-1) as room:
            filled, ended = self._read(room, is_body=self._target is not None)
        if self._outgoing.pending and self._writing:  # An answer to the server's new key, say.
            self._flush()
        if filled:
            self.buffer_updated(filled)
        if ended:
            self._on_closed()
        elif self._holds_data():
            self._loop.call_soon(self.resume_reading)

    def _read(self, room: memoryview, *, is_body: bool) -> tuple[int, bool]:
        """The count, and whether the stream ends after it."""
        filled, stop, incoming = 0, min(len(room), _SLICE_BYTES), self._incoming
        read: Any = self._tls.read  # Given a buffer, it returns a count.
        try:
            while filled < stop:
                is_empty = not (incoming.pending or self._tls.pending())
                # Most likely all of a small reply is here; if not, the loop calls again.
                if is_empty and ((filled and not is_body) or not self._fetch()):
                    break
                try:
                    count: int = read(_RECORD_BYTES, room[filled:])
                except ssl.SSLWantReadError:
                    continue
                if not count:
                    return filled, True
                filled += count
        except ssl.SSLEOFError:
            return filled, True
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return filled, True
        return filled, False

    def _new_target(self, view: memoryview, filled: int) -> ReceiveBuffer:
        if BatchedReceiveBuffer.suits(len(view) - filled):
            # OpenSSL may hold a batch, which the kernel then never sees again.
            held = _BATCH_BYTES + 2 * _RECORD_BYTES
            return BatchedReceiveBuffer(view, filled, self._socket, held=held)
        return ReceiveBuffer(view, filled)

    def _on_closed(self) -> None:
        if not self.closed:
            self._loop.remove_reader(self._fd)
            self._loop.remove_writer(self._fd)
            self._socket.close()
        super()._on_closed()
