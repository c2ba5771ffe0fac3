"""Writers that are killed, and writers that race."""

import asyncio
import itertools
import multiprocessing
import signal

import pytest

from tests.namespace import writers
from tests.namespace.support import Site, fill

processes = multiprocessing.get_context("forkserver")
DRIVERS = ["psycopg", "sqlalchemy.dialects.postgresql", "sqlalchemy.dialects.sqlite"]
processes.set_forkserver_preload(["__main__", "botocore.session", *DRIVERS, writers.__name__])

BEFORE = {"f": b"f", "tmp": None, "tmp/part": b"part"}


def apply(model, verb, path, argument=None):
    """The tree after an operation, which must be one that a file system would allow."""

    def under(top):
        return {p: data for p, data in model.items() if f"{p}/".startswith(f"{top}/")}

    if verb in ("delete", "rename"):
        assert path in model
        moved = under(path)
        model = {p: data for p, data in model.items() if p not in moved}
        if verb == "delete":
            return model
        assert not argument.startswith(f"{path}/")
        added = {argument + p.removeprefix(path): data for p, data in moved.items()}
        path = argument
    else:
        added = {path: argument}
    if path in model:
        assert verb in ("write", "rename")
        assert None not in (model[path], added[path])
    parents = [path[:at] for at, character in enumerate(path) if character == "/"]
    assert all(model.get(parent) is None for parent in parents)
    return model | dict.fromkeys(parents) | added


async def run(*jobs):
    started = [processes.Process(target=job[0], args=job[1:], daemon=True) for job in jobs]
    for process in started:
        process.start()
    for process in started:
        await asyncio.to_thread(process.join)
    return [process.exitcode for process in started]


@pytest.mark.parametrize(
    ("operation", "steps"),
    [(("write", "f", b"new"), 5), (("rename", "tmp", "out/final"), 3), (("delete", "tmp"), 4)],
)
async def test_a_writer_is_killed_at_each_step(server, client, prefix, new_store, operation, steps):
    after, seen = apply(BEFORE, *operation), []
    for step in itertools.count():
        site = Site(client, f"{prefix}/{step}", new_store)
        async with site.open() as tree:
            await fill(tree, BEFORE)
        job = (writers.die_at, step, server.endpoint_url, site.prefix, site.store, operation)
        [status] = await run(job)
        seen.append(await site.contents())
        assert seen[-1] in (BEFORE, after)

        report = await site.rebuild()
        rebuilt = await site.contents()
        found = [rebuilt.pop(path) for path in report.displaced]
        rebuilt.pop("lost+found", None)
        assert rebuilt in ((BEFORE, after) if report.in_doubt else (seen[-1],))
        assert set(seen[-1].values()) <= {None, *rebuilt.values(), *found}
        if status == 0:
            break
        assert status == -signal.SIGKILL
    assert (step, seen[0], seen[-2], seen[-1]) == (steps, BEFORE, after, after)


async def test_processes_race_against_a_model(server, site):
    start, results = processes.Barrier(3), processes.SimpleQueue()
    where = (server.endpoint_url, site.prefix, site.store)
    racing = asyncio.create_task(
        run(*((writers.race, n, *where, start, results) for n in range(3)))
    )
    while not racing.done():
        if await site.keys("log/"):
            report = await site.fsck(compact=True)
            assert (report.database_lost, report.missing) == (False, ())
        await asyncio.wait([racing], timeout=0.2)
    assert await racing == [0, 0, 0]
    history = sorted(entry for _ in range(3) for entry in results.get())
    results.close()
    assert len(dict(history)) == 90
    model = {}
    for _, operation in history:
        model = apply(model, *operation)
    assert await site.contents() == model
    report = await site.rebuild()
    assert (report.in_doubt, report.unnamed, await site.contents()) == ((), (), model)


async def test_a_forked_child_goes_on_using_a_blocking_namespace(server, site):
    assert await run((writers.use_after_fork, server.endpoint_url, site.prefix, site.store)) == [0]
    assert await site.contents() == {"after": b"", "before": b""}
