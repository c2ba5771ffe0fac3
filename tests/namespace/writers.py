"""What runs in the processes that test_processes.py starts."""

import asyncio
import itertools
import os
import random
import signal
from contextlib import suppress

import s3rdma
from s3rdma import namespace
from s3rdma.namespace.database import Transaction
from s3rdma.namespace.log import Log


async def perform(tree, verb, *arguments):
    options = {"delete": {"recursive": True}, "rename": {"overwrite": True}}.get(verb, {})
    if verb == "create":
        verb, options = "write", {"overwrite": False}
    await getattr(tree, verb)(*arguments, **options)


def die_at(step, url, prefix, store, operation):
    """A step is the moment before each request that writes, and either side of the commit."""
    steps = itertools.count()

    def count():
        if next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    def counted(function):
        return lambda *arguments, **options: count() or function(*arguments, **options)

    async def main():
        async with (
            s3rdma.Client(url, rdma="off") as client,
            namespace.open(client, "bucket", prefix, store=store) as tree,
        ):
            client.put, client.delete_many = counted(client.put), counted(client.delete_many)
            Transaction.set_head = counted(Transaction.set_head)
            await perform(tree, *operation)

    asyncio.run(main())


def race(seed, url, prefix, store, start, results):
    """Sends each operation that made a change, with the sequence number that it was given."""
    dice, history, write = random.Random(seed), [], Log.write

    async def noting(log, record):
        if record.name.kind == "committed":
            history.append((record.name.sequence, operation))
        await write(log, record)

    def path():
        return "/".join(dice.choices("abc", k=dice.randint(1, 3)))

    async def main():
        nonlocal operation
        async with s3rdma.Client(url, rdma="off") as client:
            start.wait()  # They also race to make the tables, and to begin the log.
            async with namespace.open(client, "bucket", prefix, store=store) as tree:
                while len(history) < 30:
                    data = dice.randbytes(8)
                    operation = dice.choice(
                        [("write", path(), data), ("create", path(), data), ("mkdir", path())]
                        + [("rename", path(), path())] * 3
                        + [("delete", path())]
                    )
                    refusals = (FileNotFoundError, FileExistsError, s3rdma.InvalidArgumentError)
                    with suppress(*refusals, IsADirectoryError, NotADirectoryError):
                        await perform(tree, *operation)

    operation, Log.write = None, noting
    asyncio.run(main())
    results.put(history)


def use_after_fork(url, prefix, store):
    with (
        s3rdma.SyncClient(url, rdma="off") as client,
        namespace.open(client, "bucket", prefix, store=store) as tree,
    ):
        tree.write("before", b"")
        if (child := os.fork()) == 0:
            try:
                tree.write("child", b"")
                tree.close()
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        tree.rename("child", "after")
