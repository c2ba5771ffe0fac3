"""State that belongs to one process.

A forked child has its parent's objects but none of its threads, and shares its sockets and its
registrations. So the child must neither use nor free them, and a lock may be held for ever.
"""

import ctypes
import os
from collections.abc import Callable
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")

_callbacks: WeakKeyDictionary[Any, Callable[[Any], None]] = WeakKeyDictionary()


class ProcessTag:
    """Remembers the process that made it."""

    __slots__ = ("_pid",)

    def __init__(self) -> None:
        self._pid = os.getpid()

    @property
    def is_inherited(self) -> bool:
        return self._pid != os.getpid()


class PerProcess(Generic[T]):
    """A value that each process makes for itself. A parent's stays alive in its child."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._values: dict[int, T] = {}

    def get(self) -> T:
        pid = os.getpid()
        if pid not in self._values:
            self._values.setdefault(pid, self._make())
        return self._values[pid]


def keep_forever(inherited: object) -> None:
    """Never collect it, not even at exit: its finalizers would tear down the parent's."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))


def in_each_child(owner: T, callback: Callable[[T], None] | None) -> None:
    """Call `callback(owner)` after each fork, for as long as `owner` lives. None cancels that."""
    if callback is None:
        _callbacks.pop(owner, None)
    else:
        _callbacks[owner] = callback


def around_each_fork(
    before: Callable[[], object], after: Callable[[], object] = lambda: None
) -> None:
    """For what a child must not inherit at all. `after` runs in both processes."""
    os.register_at_fork(before=before, after_in_parent=after, after_in_child=after)


def _after_fork() -> None:
    for owner, callback in list(_callbacks.items()):
        callback(owner)


os.register_at_fork(after_in_child=_after_fork)
