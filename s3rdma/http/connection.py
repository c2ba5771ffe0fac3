"""A byte stream that receives into, and sends from, its caller's memory."""

import asyncio
import fcntl
import socket
import sys
import termios
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import httpx

from s3rdma.http.receive import LARGE_BODY_BYTES, BatchedReceiveBuffer, ReceiveBuffer

_INBOX_BYTES = 64 << 10
# One read must not fill the inbox: each large reply would then pause reading, and resume it.
_READ_BYTES = 60 << 10
# A large body is likely to follow another, and what is read along with its head is copied twice.
_HEAD_BYTES = 4 << 10
# One send holds the loop for as long as the kernel copies.
_SLICE_BYTES = 4 << 20
_STALL_CHECKS = 4


class Connection(asyncio.BufferedProtocol):
    """Bytes that arrive while a `receive_into` waits land in its view, and others in `inbox`.

    Once a call has returned or raised, the connection holds no reference to the caller's memory.
    """

    def __init__(self, sock: socket.socket) -> None:
        self.inbox = bytearray(_INBOX_BYTES)
        self.start = self.end = 0  # The unread part of the inbox.
        self.closed = False
        self.error: Exception | None = None
        self.on_activity: Callable[[], None] | None = None  # Set while the connection lies idle.
        self._inbox_view = memoryview(self.inbox)
        self._socket = sock
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport
        self._target: ReceiveBuffer | None = None
        self._after_large_body = False  # Until the next reply begins.
        self._reading = self._writing = True
        self._waiter: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timeout = self._last_progress = 0.0
        self._unacknowledged = 0

    async def open(self) -> None:
        """From here on the socket is asyncio's, which closes it on any failure."""
        await self._loop.create_connection(lambda: self, sock=self._socket)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)

    def get_buffer(self, sizehint: int) -> memoryview:
        if self._target is not None:
            return self._target.room()
        size = _HEAD_BYTES if self._after_large_body else _READ_BYTES
        return self._inbox_view[self.end : self.end + size]

    def buffer_updated(self, nbytes: int) -> None:
        if self._target is not None:
            self._target.advance(nbytes)
            if self._target.missing:
                self._last_progress = self._loop.time()
                return
            self._target = None
        else:
            self._after_large_body = False
            self.end += nbytes
            if self.end == _INBOX_BYTES and self._reading:
                self._reading = False
                self._stop_reading()
        self._wake()

    def eof_received(self) -> None:
        self._on_closed()

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is not None and not self.closed:
            self.error = exc
            # A failed write ends the transport unread, though the server's reason is there.
            with suppress(OSError):
                self.buffer_updated(self._socket.recv_into(self.get_buffer(-1)))
        self._on_closed()

    def pause_writing(self) -> None:
        self._writing = False

    def resume_writing(self) -> None:
        self._writing = True
        self._wake()

    def abort(self) -> None:
        self.on_activity = None
        self._on_closed()
        self._transport.abort()

    @property
    def flushed(self) -> bool:
        return self._writing

    def write(self, data: bytes) -> None:
        if not self.closed:
            self._transport.write(data)

    def write_soon(self, data: bytes, batch: "WriteBatch") -> None:
        """On the loop's next turn, with other connections' writes: in a row they cost less.

        After a large body it goes at once, since turns that copy megabytes take milliseconds.
        """
        if self._after_large_body:
            self.write(data)
        else:
            if not batch:
                self._loop.call_soon(batch.flush)
            batch.append((self, data))

    def send_some(self, data: memoryview, offset: int) -> int:
        """Send what can go now from `offset`, and return the count. Call only when `flushed`."""
        # Past the transport, which on Python 3.11 copies whatever the kernel does not take.
        with data[offset : offset + _SLICE_BYTES] as piece:
            try:
                sent = self._socket.send(piece)
            except OSError:
                sent = 0
            if sent == len(piece):
                return sent
            # One byte has the transport watch for room, or report the failure.
            self._transport.write(bytes(piece[sent : sent + 1]))
            return sent + 1

    def take(self, count: int) -> memoryview:
        """Remove up to `count` bytes from the inbox. They are valid until the next wait."""
        start = self.start
        self.start = min(start + count, self.end)
        taken = self._inbox_view[start : self.start]
        if self.start == self.end:
            self.start = self.end = 0
        return taken

    async def receive_into(self, view: memoryview, timeout: float | None) -> int:
        """Fill `view`. The count is less only if the connection closed or stalled: see `error`."""
        waiting = self.take(len(view))
        filled = len(waiting)
        view[:filled] = waiting
        if filled == len(view):
            return filled
        self._after_large_body = len(view) >= LARGE_BODY_BYTES
        self._target = target = self._new_target(view, filled)
        try:
            if isinstance(target, BatchedReceiveBuffer) and not self.closed:
                self._receive_now()
            while target.missing and not self.closed:
                await self.wait(timeout)
        finally:
            self._target = None
            target.stop_batching()
        return target.filled

    def wait(self, timeout: float | None) -> asyncio.Future[None]:
        """Resolves at the next event. After `timeout` seconds with none, the connection closes."""
        self._waiter = self._loop.create_future()
        self._timeout = timeout or 0.0
        if timeout:
            # The timer is left running between waits: setting one costs as much as signing.
            self._last_progress = self._loop.time()
            due = self._last_progress + timeout / _STALL_CHECKS
            if self._timer is None or self._timer.when() > due:
                self._set_timer(due)
        self.resume_reading()
        return self._waiter

    def resume_reading(self) -> None:
        if not self._reading and self.end < _INBOX_BYTES and not self.closed:
            self._reading = True
            self._start_reading()

    def _start_reading(self) -> None:
        self._transport.resume_reading()

    def _stop_reading(self) -> None:
        self._transport.pause_reading()

    def _receive_now(self) -> None:
        """Past the transport, which would take a turn of the loop to deliver what is here."""
        try:
            self.buffer_updated(self._socket.recv_into(self.get_buffer(-1)))
        except BlockingIOError:
            pass
        except OSError as error:  # The kernel tells only once: the transport would see a clean end.
            self.error = error
            self.abort()

    def _new_target(self, view: memoryview, filled: int) -> ReceiveBuffer:
        if BatchedReceiveBuffer.suits(len(view) - filled):
            return BatchedReceiveBuffer(view, filled, self._socket)
        return ReceiveBuffer(view, filled)

    def _set_timer(self, when: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = self._loop.call_at(when, self._check_for_stall)

    def _check_for_stall(self) -> None:
        self._timer = None
        if self._waiter is None or self._waiter.done() or not self._timeout:
            return
        now = self._loop.time()
        # The kernel takes megabytes at once, and says nothing while a slow link drains them.
        before, self._unacknowledged = self._unacknowledged, _send_queue_size(self._socket)
        held_back = self._target is not None and self._target.stop_batching()
        if held_back or before != self._unacknowledged:
            self._last_progress = now
        if now < self._last_progress + self._timeout:
            self._set_timer(now + self._timeout / _STALL_CHECKS)
        else:
            kind = httpx.ReadTimeout if self._writing else httpx.WriteTimeout
            self.error = kind(f"the connection made no progress for {self._timeout:g} s")
            self.abort()

    def _on_closed(self) -> None:
        self.closed = True
        if self._timer is not None:
            self._timer.cancel()
        self._wake()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
        elif self.on_activity is not None:
            self.on_activity()


class WriteBatch(list[tuple[Connection, bytes]]):
    """The writes of one turn of one loop. They share a callback, which costs as much as a write."""

    def flush(self) -> None:
        writes, self[:] = self[:], ()
        for connection, data in writes:
            connection.write(data)


def _send_queue_size(sock: socket.socket) -> int:
    """0 where the system does not tell."""
    try:
        return int.from_bytes(fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except (OSError, ValueError):
        return 0
