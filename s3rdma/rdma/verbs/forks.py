"""Keeping a forked child away from its parent's verbs.

The two share one kernel context. A pyverbs object that the child closed, or merely collected,
would be destroyed for the parent; and the child's descriptors would keep the parent's keys and
listeners alive after the parent had gone.
"""

import ctypes
import os
from weakref import WeakKeyDictionary

_descriptors: WeakKeyDictionary[object, int] = WeakKeyDictionary()


def guard(owner: object, descriptor: int) -> None:
    """In a child, `owner` and all that it holds live for ever, and `descriptor` leads nowhere."""
    _descriptors[owner] = descriptor


def release(owner: object) -> None:
    """Call it before the descriptor is closed."""
    _descriptors.pop(owner, None)


def _disown_all() -> None:
    for owner, descriptor in list(_descriptors.items()):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(owner))  # Outlasts even the interpreter's exit.
        nowhere = os.open(os.devnull, os.O_RDWR)
        os.dup2(nowhere, descriptor, inheritable=False)
        os.close(nowhere)
    _descriptors.clear()


os.register_at_fork(after_in_child=_disown_all)
