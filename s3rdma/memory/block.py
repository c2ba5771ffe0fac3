"""Memory that a server is granted access to, one window at a time.

A window that closes unsettled, after a cancel, a time-out or a lost connection, may still be
touched by the server. Its region is revoked at once, and where the provider cannot make that
final, the memory is never used for a request again.
"""

import threading
from collections.abc import Callable

from s3rdma._util.buffers import address_of, anonymous_memory
from s3rdma.rdma.provider import Access, Provider, Region

# Pinning this much, or letting it go, costs about as much as handing the work to a thread.
QUICK_BYTES = 1 << 20


def is_slow_to_pin(provider: Provider | None, nbytes: int) -> bool:
    """Whether registering this much, or revoking it, has to be kept off an event loop."""
    return provider is not None and provider.pins_memory and nbytes > QUICK_BYTES


class Window:
    """A token, good until `close`.

    `is_large` says that revoking its region is slow, and `is_kept` that the region outlasts a
    window that closes settled.
    """

    def __init__(
        self,
        token: str,
        on_close: Callable[[bool], None],
        *,
        is_large: bool = True,
        is_kept: bool = False,
    ) -> None:
        self.token = token
        self._on_close: Callable[[bool], None] | None = on_close
        self._is_large = is_large
        self._is_kept = is_kept

    def is_slow_to_close(self, *, settled: bool) -> bool:
        return self._is_large and not (settled and self._is_kept)

    def close(self, *, settled: bool) -> None:
        """`settled` says that the server has answered, and so is done with the memory."""
        on_close, self._on_close = self._on_close, None
        if on_close is not None:
            on_close(settled)


class Block:
    """Memory of our own, registered on first use and then for as long as it is safe."""

    def __init__(self, provider: Provider | None, nbytes: int, access: Access) -> None:
        self.view = provider.allocate(nbytes) if provider else anonymous_memory(nbytes)
        self.access = access
        self.tainted = False
        self._provider = provider
        self._region: Region | None = None
        self._open_windows: set[object] = set()
        self._is_large = is_slow_to_pin(provider, nbytes)
        self._lock = threading.RLock()

    @property
    def is_slow_to_open(self) -> bool:
        region = self._region
        return self._is_large and not (region and region.is_ready)

    @property
    def is_slow_to_revoke(self) -> bool:
        return self._is_large and self._region is not None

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
            if not settled:
                with self._lock:  # If another thread is revoking it, wait until that is done.
                    if region is self._region:
                        self.revoke(settled=False)

        return Window(token, on_close, is_large=self._is_large, is_kept=True)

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
        token, is_large = region.token(0, size), is_slow_to_pin(provider, size)
        return Window(token, lambda settled: region.close(settled=settled), is_large=is_large)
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
            for block, start in list(self._addresses.items()):
                if start <= address and address + len(view) <= start + len(block.view):
                    return block, address - start
        return None

    def close(self) -> None:
        for block in list(self._addresses):
            self.remove(block)
