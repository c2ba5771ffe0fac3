"""Offload and restore."""

import asyncio
import shutil
from pathlib import Path

import adios2
import pytest

from s3rdma import Client, IntegrityError, NotFoundError, PreconditionError, adios
from s3rdma.adios.folder import locked
from s3rdma.testing import Server
from tests.adios.datasets import (
    BUCKET,
    STEPS,
    assert_reads,
    contents,
    field,
    objects,
    sidecar_of,
    split_in_two,
    store_like_adios2,
    write,
)


def operations(server):
    return [request.operation for request in server.requests]


async def test_a_segment_to_a_step_and_the_local_data_stays(sim, client, server):
    before = contents(sim)
    result = await adios.offload(sim, BUCKET, client=client)
    data = before["data.0"]
    assert await objects(client) == {
        f"sim.bp/data.0.{step}": data[step * 8192 :][:8192] for step in range(STEPS)
    }
    assert contents(sim) == before
    assert (result.sizes, result.copied_bytes) == ({"data.0": len(data)}, len(data))
    assert list(sidecar_of(sim).items())[:5] == [
        ("version", 1),
        ("transport", "awssdk"),
        ("endpoint", server.endpoint_url),
        ("bucket", BUCKET),
        ("prefix", "sim.bp"),
    ]


@pytest.mark.parametrize(
    "shape", [{}, {"flush": True}, {"bare": (0, 4, 5, 11)}, {"bare": range(STEPS)}], ids=str
)
async def test_round_trip(client, shape):
    sim = write("sim.bp", **shape)
    before = contents(sim)
    result = await adios.offload(sim, BUCKET, remove_local=True, client=client)
    assert result.removed == ("data.0",)
    assert "data.0" not in contents(sim)
    assert (await adios.check(sim, read_back=True, client=client)).problems == ()
    async with adios.open_data(sim, client=client) as file:
        assert await file.read() == before["data.0"]
    await adios.restore(sim, client=client)
    assert contents(sim) == before


async def test_adios2_reads_what_is_restored_by_the_sidecar_alone(client):
    sim = split_in_two(write("sim.bp"))
    await adios.offload(sim, BUCKET, remove_local=True, client=client)
    moved = sim.rename("moved.bp")
    await adios.restore(moved, rdma="off")
    assert_reads(moved)


async def test_large_steps_go_by_the_provider_and_in_parts(client):
    sim = write("sim.bp", range(2), cells=800_000)
    size, seen = (sim / "data.0").stat().st_size, []
    sent = await adios.offload(sim, BUCKET, remove_local=True, client=client, progress=seen.append)
    assert len(await objects(client)) == 2
    assert (sent.stats.path, sent.stats.rdma_bytes) == ("shm", 2 * size)
    await adios.restore(sim, client=client, progress=seen.append)
    assert sum(seen) == 2 * size
    assert_reads(sim, range(2), cells=800_000)


@pytest.mark.parametrize("behaviour", ["unaware", "declines"])
async def test_a_server_without_rdma(client, server, behaviour):
    server.behaviour = behaviour
    sim = write("sim.bp", range(2), cells=150_000)
    result = await adios.offload(sim, BUCKET, remove_local=True, client=client)
    assert result.stats.path == "http"
    await adios.restore(sim, client=client)
    assert_reads(sim, range(2), cells=150_000)


async def test_again_sends_nothing(offloaded, client, server):
    server.requests.clear()
    result = await adios.offload(offloaded, remove_local=True, client=client)
    assert (result.copied_bytes, operations(server).count("PutObject")) == (0, 0)
    assert (await adios.check(offloaded, client=client)).ok


async def test_after_an_append_only_the_new_steps_go(offloaded, client):
    await adios.restore(offloaded, client=client)
    before, size = await objects(client), (offloaded / "data.0").stat().st_size
    write(offloaded, range(STEPS, 15), "a")
    result = await adios.offload(offloaded, remove_local=True, client=client)
    assert result.copied_bytes == result.sizes["data.0"] - size
    assert (await objects(client)).items() > before.items()
    await adios.restore(offloaded, client=client)
    assert_reads(offloaded, range(15))


async def test_a_lost_segment_is_sent_again(sim, client):
    await adios.offload(sim, BUCKET, client=client)
    await client.delete(BUCKET, "sim.bp/data.0.3")
    await client.create_multipart_upload(BUCKET, "sim.bp/data.0.3")  # As a killed run leaves it.
    assert (await adios.offload(sim, client=client)).copied_bytes == 8192
    health = await adios.check(sim, read_back=True, client=client)
    assert (health.problems, health.warnings) == ((), ())


async def test_a_new_run_replaces_a_wider_one_only_when_told_to(client):
    await adios.offload(split_in_two(write("sim.bp")), BUCKET, client=client)
    others = ["data.0.bak", "data.0.1.old", "data.txt", "md.0", "in.bp/data.0.0", "data.0.0/x"]
    others = [*(f"sim.bp/{name}" for name in others), "sim.bp2/data.0.0"]
    for key in others:
        await client.put(BUCKET, key, b"other")
    await client.put(BUCKET, "sim.bp/data.0", b"a single object would hide the segments")
    before = await objects(client)
    sim = write("sim.bp", range(3), run=1)
    with pytest.raises(adios.PrefixInUseError, match="13 objects") as caught:
        await adios.offload(sim, BUCKET, remove_local=True, client=client)
    assert await objects(client) == before

    await adios.offload(sim, BUCKET, remove_local=True, replace=caught.value.plan, client=client)
    assert set(await objects(client)) == {*others, *(f"sim.bp/data.0.{n}" for n in range(3))}
    await adios.restore(sim, client=client)
    assert_reads(sim, range(3), run=1)


async def test_a_plan_does_not_cover_what_came_after_it(offloaded, client):
    other = write("other.bp", run=1)
    options = {"bucket": BUCKET, "prefix": "sim.bp", "client": client}
    with pytest.raises(adios.PrefixInUseError) as caught:
        await adios.offload(other, **options)
    await client.put(BUCKET, "sim.bp/data.0.11", bytes(5600))
    with pytest.raises(PreconditionError, match="since the plan was made"):
        await adios.offload(other, replace=caught.value.plan, **options)


async def test_an_equal_dataset_does_not_get_to_share_the_objects(offloaded, client):
    with pytest.raises(adios.PrefixInUseError):
        await adios.offload(write("same.bp"), BUCKET, prefix="sim.bp", client=client)


async def test_rewritten_steps_replace_only_their_own_segments(offloaded, client):
    await adios.restore(offloaded, client=client)
    write(offloaded, range(20, 22), "a", AppendAfterSteps=9)
    with pytest.raises(adios.PrefixInUseError, match="3 objects"):
        await adios.offload(offloaded, client=client)
    await adios.offload(offloaded, replace=True, remove_local=True, client=client)
    await adios.restore(offloaded, client=client)
    assert_reads(offloaded, [*range(9), 20, 21])


@pytest.mark.parametrize("steps", [1, STEPS])
async def test_appending_without_restoring_loses_neither_half(client, steps):
    """ADIOS2 then starts a new data.0, with only the new steps."""
    sim = write("sim.bp", range(steps))
    await adios.offload(sim, BUCKET, remove_local=True, client=client)
    write(sim, range(50, 70), "a")
    here, there = contents(sim), await objects(client)
    with pytest.raises(adios.DatasetError, match="without being restored"):
        await adios.offload(sim, replace=True, remove_local=True, client=client)
    with pytest.raises(adios.DatasetError, match="nowhere else"):
        await adios.restore(sim, client=client)
    assert (contents(sim), await objects(client)) == (here, there)

    await adios.truncate(sim, steps, confirm=True, client=client)
    await adios.restore(sim, client=client)
    assert_reads(sim, range(steps))


async def test_a_dataset_that_is_open_is_refused(client):
    with adios2.Stream("sim.bp", "w") as writer:
        for _ in range(2):  # Before its first step, and after it.
            with pytest.raises(adios.DatasetError, match="open for writing"):
                await adios.offload("sim.bp", BUCKET, remove_local=True, client=client)
            writer.begin_step()
            writer.write("field", field(0), [700], [0], [700])
            writer.end_step()
        shutil.copytree("sim.bp", "crashed.bp")
    assert await objects(client) == {}
    await adios.offload("crashed.bp", BUCKET, assume_closed=True, client=client)
    assert len(await objects(client)) == 2


async def test_a_writer_that_starts_meanwhile_keeps_its_data(sim, client):
    appends = [range(STEPS, 13)]

    def append_once(count):
        while appends:
            write(sim, appends.pop(), "a")

    with pytest.raises(adios.DatasetError, match="changed while"):
        await adios.offload(sim, BUCKET, remove_local=True, client=client, progress=append_once)
    assert_reads(sim, range(13))


async def test_bytes_that_are_stored_wrongly_keep_the_local_data(sim, client, monkeypatch):
    put = Client.put

    async def spoil(self, bucket, key, data, **options):
        return await put(self, bucket, key, bytes(8192) if key[-2:] == ".7" else data, **options)

    monkeypatch.setattr(Client, "put", spoil)
    with pytest.raises(IntegrityError, match=r"data\.0\.7 did not read back"):
        await adios.offload(sim, BUCKET, remove_local=True, client=client)
    assert_reads(sim)


async def test_local_data_goes_only_after_a_fresh_reading(sim, client, server):
    await adios.offload(sim, BUCKET, client=client)
    server.requests.clear()
    await adios.offload(sim, client=client)
    assert operations(server).count("GetObject") == 0
    await adios.offload(sim, remove_local=True, client=client)
    assert operations(server).count("GetObject") == STEPS


async def test_a_copied_folder_needs_a_prefix_of_its_own(sim, client):
    await adios.offload(sim, BUCKET, client=client)
    copy = Path(shutil.copytree(sim, "copy.bp"))
    with pytest.raises(adios.DatasetError, match="is a copy of"):
        await adios.offload(copy, replace=True, client=client)
    await adios.offload(copy, prefix="copy.bp", client=client)
    assert len(await objects(client)) == 2 * STEPS


async def test_data_that_is_not_here_cannot_go_elsewhere(offloaded, client):
    with pytest.raises(adios.DatasetError, match=r"lacks data\.0; restore"):
        await adios.offload(offloaded, prefix="new.bp", client=client)
    assert sidecar_of(offloaded)["prefix"] == "sim.bp"


async def test_one_command_at_a_time(sim, client):
    async with locked(sim):
        with pytest.raises(adios.DatasetError, match="another s3rdma command"):
            await adios.offload(sim, BUCKET, client=client)


@pytest.mark.parametrize("number", [0, 5, 11])
@pytest.mark.parametrize("fate", ["deleted", "replaced"])
async def test_restore_refuses_a_damaged_copy(offloaded, client, number, fate):
    before, key = contents(offloaded), f"sim.bp/data.0.{number}"
    if fate == "deleted":
        await client.delete(BUCKET, key)
    else:
        await client.put(BUCKET, key, (await client.get(BUCKET, key))[::-1])
    with pytest.raises(IntegrityError):
        await adios.restore(offloaded, client=client)
    assert contents(offloaded) == before
    assert (offloaded / "s3.json").exists()


async def test_restore_keeps_a_longer_local_file(sim, client):
    await adios.offload(sim, BUCKET, client=client)
    write(sim, range(STEPS, 14), "a")
    assert (await adios.restore(sim, client=client)).copied_bytes == 0
    assert_reads(sim, range(14))


async def test_restore_what_adios2_stored(sim, client, server):
    await store_like_adios2(client, server.endpoint_url, sim, range(5000, 90_000, 5000))
    await adios.restore(sim, rdma="off")
    assert_reads(sim)


async def test_a_miss_names_the_keys(sim, client, server):
    await store_like_adios2(client, server.endpoint_url, sim, [])
    moved, keys = sim.rename("moved.bp"), r"'moved\.bp/data\.0'.*'moved\.bp/data\.0\.0'.*--prefix"
    with pytest.raises(NotFoundError, match=keys):
        await adios.restore(moved, client=client)
    with pytest.raises(NotFoundError, match=keys):
        await adios.open_data(moved, client=client).__aenter__()
    await adios.restore(moved, prefix="sim.bp", client=client)
    assert_reads(moved)


async def test_another_datasets_objects_are_not_read_for_ones_own(offloaded, client):
    await adios.offload(write("b.bp", run=1), BUCKET, prefix="sim.bp", replace=True, client=client)
    with pytest.raises(IntegrityError, match="not those that were offloaded"):
        await adios.open_data(offloaded, client=client).__aenter__()


async def test_a_copy_with_other_etags_is_as_good(offloaded, client):
    for key, data in (await objects(client)).items():
        upload = await client.create_multipart_upload(BUCKET, key)
        await client.complete_multipart_upload(upload, [await client.upload_part(upload, 1, data)])
    assert (await adios.check(offloaded, client=client)).ok
    async with adios.open_data(offloaded, client=client) as file:
        assert await file.read_at(10 * 8192, 5600) == field(10).tobytes()


async def test_an_async_progress_callback_is_awaited(sim, client):
    seen, size = [], len(contents(sim)["data.0"])

    async def progress(nbytes):
        await asyncio.sleep(0)
        seen.append(nbytes)

    await adios.offload(sim, BUCKET, remove_local=True, client=client, progress=progress)
    assert sum(seen) == size
    await adios.restore(sim, client=client, progress=progress)
    assert sum(seen) == 2 * size


async def test_of_several_endpoints_the_sidecar_names_the_first(sim):
    before, apps = contents(sim), []

    def share_one_store(app):
        apps.append(app)
        return apps[0]

    with (
        Server(buckets=[BUCKET], middleware=share_one_store) as first,
        Server(middleware=share_one_store) as second,
    ):
        urls = [first.endpoint_url, second.endpoint_url]
        result = await adios.offload(sim, BUCKET, remove_local=True, endpoint_url=urls)
        assert [node.requests > 0 for node in result.stats.nodes.values()] == [True, True]
        assert (sidecar_of(sim)["endpoint"], result.location.endpoint_url) == (urls[0], urls[0])
        assert adios.locate(sim, endpoint_url=urls).endpoint_url == urls[0]
        assert (await adios.check(sim, endpoint_url=urls[::-1])).ok
        await adios.restore(sim, endpoint_url=urls[::-1])
    assert contents(sim) == before
