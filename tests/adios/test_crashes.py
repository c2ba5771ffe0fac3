"""Each command is stopped before each change that it makes, here or in the bucket."""

import itertools
import shutil
from functools import partial
from pathlib import Path

import pytest

from s3rdma import Client, adios
from s3rdma.adios.folder import Folder
from tests.adios.datasets import BUCKET, assert_reads, contents, objects, split_in_two, write

CHANGES = {
    Client: ("put", "delete", "delete_many"),
    Folder: ("write_sidecar", "rename", "delete", "cut", "patch", "sync"),
}


class Crash(Exception):
    pass


async def crashes(command, changes_allowed):
    """As after a kill, nothing more is changed: not even by clean-up."""
    count = itertools.count()

    def guard(method):
        def guarded(*args, **kwargs):
            if next(count) >= changes_allowed:
                raise Crash
            return method(*args, **kwargs)

        return guarded

    with pytest.MonkeyPatch.context() as patch:
        for owner, names in CHANGES.items():
            for name in names:
                patch.setattr(owner, name, guard(getattr(owner, name)))
        try:
            await command()
        except Crash:
            return True
    return False


async def after_each_crash(client, command):
    """Yields in each state that a crash can leave, starting from the present one every time."""
    shutil.copytree("sim.bp", "saved")
    saved = await objects(client)
    for changes_allowed in itertools.count():
        if not await crashes(command, changes_allowed):
            assert changes_allowed > 2
            return
        yield
        shutil.rmtree("sim.bp")
        shutil.copytree("saved", "sim.bp")
        await client.delete_many(BUCKET, [entry.key async for entry in client.list(BUCKET)])
        for key, data in saved.items():
            await client.put(BUCKET, key, data)


async def data_at_hand(client):
    """Each data file from the folder or, failing that, by way of s3.json."""
    found = contents("sim.bp")
    for number in (0, 1):
        if f"data.{number}" not in found:
            assert Path("sim.bp/s3.json").exists()
            async with adios.open_data("sim.bp", number, client=client) as file:
                found[f"data.{number}"] = await file.read()
    return found["data.0"], found["data.1"]


@pytest.fixture
def sim():
    return split_in_two(write("sim.bp", range(4)), at=2)


@pytest.mark.parametrize("over", ["nothing", "an earlier run"])
async def test_offload(client, over):
    if over == "an earlier run":
        await adios.offload(write("sim.bp", range(5), run=1), BUCKET, client=client)
    sim = split_in_two(write("sim.bp", range(4)), at=2)
    data = await data_at_hand(client)
    options = {"remove_local": True, "replace": over != "nothing", "client": client}
    offload = partial(adios.offload, sim, BUCKET, **options)
    async for _ in after_each_crash(client, offload):
        assert await data_at_hand(client) == data
        if (sim / "s3.json").exists():
            assert (await adios.check(sim, client=client)).ok
        await offload()
        assert list(sim.glob("data.*")) == []
        assert await data_at_hand(client) == data


async def test_restore(sim, client):
    before, data = contents(sim), await data_at_hand(client)
    await adios.offload(sim, BUCKET, remove_local=True, client=client)
    restore = partial(adios.restore, sim, client=client)
    async for _ in after_each_crash(client, restore):
        assert await data_at_hand(client) == data
        await restore()
        assert contents(sim) == before
    assert_reads(sim, range(4))


@pytest.mark.parametrize("remove_local", [False, True])
async def test_truncate(sim, client, remove_local):
    first_step = (sim / "data.0").read_bytes()[:8192]
    await adios.offload(sim, BUCKET, remove_local=remove_local, client=client)
    truncate = partial(adios.truncate, sim, 1, confirm=True, client=client)
    async for _ in after_each_crash(client, truncate):
        assert (await adios.check(sim, client=client)).intact_steps >= 1
        await truncate()
        assert (await adios.check(sim, client=client)).ok
        assert await data_at_hand(client) == (first_step, b"")
        await adios.restore(sim, client=client)
        assert_reads(sim, range(1))


async def test_remove(sim, client):
    await adios.offload(sim, BUCKET, client=client)
    remove = partial(adios.remove, sim, confirm=True, client=client)
    async for _ in after_each_crash(client, remove):
        if (sim / "s3.json").exists():
            assert (await adios.check(sim, client=client)).ok
        await remove()
        assert (await objects(client), list(sim.glob("s3.json*"))) == ({}, [])
        assert_reads(sim, range(4))
