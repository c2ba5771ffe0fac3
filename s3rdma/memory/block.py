"""Memory that a server is granted access to, one window at a time.

A window that closes unsettled, after a cancel, a time-out or a lost connection, may still be
touched by the server. Its region is revoked at once, and where the provider cannot make that
final, the memory is never used for a request again.
"""

import threading
from collections.abc import Callable

from s3rdma._util.buffers import address_of, anonymous_memory
from s3rdma.rdma.provider import Access, Provider, Region


class Window:
    """A token, good until `close`."""

    def __init__(self, token: str, on_close: Callable[[bool], None]) -> None:
        self.token = token
        self._on_close = on_close

    def close(self, *, settled: bool) -> None:
        """`settled` says that the server has answered, and so is done with the memory."""
        self._on_close(settled)


class Block:
    """Memory of our own, registered on first use and then for as long as it is safe."""

    def __init__(self, provider: Provider | None, nbytes: int, access: Access) -> None:
        self.view = provider.allocate(nbytes) if provider else anonymous_memory(nbytes)
        self.access = access
        self.tainted = False
        self._provider = provider
        self._region: Region | None = None
        self._open_windows: set[object] = set()
        self._lock = threading.Lock()

    def register(self) -> Region:
        assert self._provider is not None
        assert not self.tainted
        with self._lock:
            if self._region is None:
                self._region = self._provider.register(self.view, self.access)
            return self._region

    def window(self, offset: int, size: int) -> Window:
        region = self.register()
        token = region.token(offset, size)
        mark = object()  # The window itself would make a cycle, and keep the memory alive.
        self._open_windows.add(mark)

        def on_close(settled: bool) -> None:
            self._open_windows.discard(mark)
            if not settled and region is self._region:
                self.revoke(settled=False)

        return Window(token, on_close)

    def revoke(self, *, settled: bool = True) -> None:
        with self._lock:
            region, self._region = self._region, None
        if region is not None and self._provider is not None:
            self.tainted = not self._provider.revokes_fully
            region.close(settled=settled and not self._open_windows)


def borrow(provider: Provider, view: memoryview, access: Access) -> Window:
    """Register the caller's memory for one request. Nothing is cached by address, since freed
    memory comes back at the same one."""
    size = len(view)
    try:
        region = provider.register(view, access)
    finally:
        del view  # An error's traceback would keep it, and so stop its owner from being resized.
    try:
        return Window(region.token(0, size), lambda settled: region.close(settled=settled))
    except BaseException:
        region.close()
        raise


class Allocations:
    """The blocks that `Client.allocate` has out, found again from any view of them."""

    def __init__(self) -> None:
        self._addresses: dict[Block, int] = {}

    def add(self, block: Block) -> None:
        self._addresses[block] = address_of(block.view)

    def remove(self, block: Block) -> None:
        self._addresses.pop(block, None)
        block.revoke()

    def find(self, view: memoryview) -> tuple[Block, int] | None:
        """The block that holds all of `view`, and the view's offset in it."""
        if self._addresses:
            address = address_of(view)
            for block, start in self._addresses.items():
                if start <= address and address + len(view) <= start + len(block.view):
                    return block, address - start
        return None

    def close(self) -> None:
        for block in list(self._addresses):
            self.remove(block)
