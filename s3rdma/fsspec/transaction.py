"""A transaction holds back writes, and makes them in order at its end or not at all."""

import functools
import logging
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import fsspec.transaction

from s3rdma.fsspec.store import Store
from s3rdma.fsspec.unfinished import is_failure

logger = logging.getLogger("s3rdma")
Verb = TypeVar("Verb", bound=Callable[..., Awaitable[Any]])

# Instances are shared, and another thread's `pipe` must not be lost with this one's transaction.
_begun: ContextVar[tuple["Transaction", ...]] = ContextVar("transactions", default=())


class Transaction(fsspec.transaction.Transaction):  # type: ignore[misc]
    store: Store | None = None  # None unless it is under way.

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.complete(commit=not is_failure(error))

    def complete(self, commit: bool = True) -> None:
        """Older fsspec stays in the transaction after a failed commit, so later writes vanish."""
        fs, files = self.fs, list(self.files)
        self.store = None
        self.files.clear()
        fs._intrans, fs._transaction = False, None  # noqa: SLF001
        with ExitStack() as clean_up:
            for file in files:
                clean_up.callback(file.discard)
            for file in files:
                if commit and not getattr(file, "discarded", False):
                    file.commit()

    def begin(self, store: Store | None) -> None:
        """Hold back the writes of this thread or task, and of the tasks that it starts."""
        self.store = store
        _begun.set((*(other for other in _begun.get() if other.store is not None), self))

    def start(self) -> None:
        super().start()
        self.fs._transaction = self  # noqa: SLF001
        self.begin(getattr(self.fs, "_store", None))


@dataclass(frozen=True, slots=True)
class _Pending:
    commit: Callable[[], object]
    discard: Callable[[], object]


def is_under_way(store: Store) -> bool:
    return any(transaction.store is store for transaction in _begun.get())


def defer(
    store: Store, write: Callable[[], Awaitable[object]], clean_up: Callable[[], object] = tuple
) -> None:
    """Leave `write` for the end of the transaction that is under way."""
    transaction = next(other for other in _begun.get() if other.store is store)
    transaction.files.append(_Pending(lambda: store.run(write), clean_up))


def deferrable(*harmless: type[Exception]) -> Callable[[Verb], Verb]:
    """For a verb that changes objects. In a transaction it is called at the end, when it sees the
    writes before it, and returns None. An error that is `harmless` does not stop the rest."""

    def decorate(verb: Any) -> Any:
        @functools.wraps(verb)
        async def deferring(store: Store, /, *args: Any, **kwargs: Any) -> Any:
            if not is_under_way(store):
                return await verb(store, *args, **kwargs)
            given = [list(arg) if isinstance(arg, list) else arg for arg in args]

            async def write() -> None:
                try:
                    await verb(store, *given, **kwargs)
                except harmless as error:
                    logger.warning("the transaction's %s did nothing: %s", verb.__name__, error)

            return defer(store, write)

        return deferring

    return decorate
