"""Keeping a forked child away from its parent's verbs.

The two share one kernel context. A pyverbs object that the child closed, or merely collected,
would be destroyed for the parent; and the child's descriptors would keep the parent's keys and
listeners alive after the parent had gone.
"""

import os

from s3rdma._util.forks import in_each_child, keep_forever


def guard(owner: object, descriptor: int) -> None:
    """In a child, `owner` and all that it holds live for ever, and `descriptor` leads nowhere."""

    def disown(inherited: object) -> None:
        keep_forever(inherited)
        release(inherited)
        nowhere = os.open(os.devnull, os.O_RDWR)
        os.dup2(nowhere, descriptor, inheritable=False)
        os.close(nowhere)

    in_each_child(owner, disown)


def release(owner: object) -> None:
    """Call it before the descriptor is closed."""
    in_each_child(owner, None)
