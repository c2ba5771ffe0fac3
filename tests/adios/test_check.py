import json
import os

import pytest

from s3rdma import adios
from tests.adios.datasets import (
    BUCKET,
    STEPS,
    sidecar_of,
    split_in_two,
    store_like_adios2,
    write,
    write_adios2_sidecar,
)


async def test_a_sound_dataset_costs_no_reads(offloaded, client):
    before = client.stats.http_bytes
    health = await adios.check(offloaded, client=client)
    assert (health.ok, health.steps, health.intact_steps, health.warnings) == (True, 12, 12, ())
    assert client.stats.http_bytes == before


@pytest.mark.parametrize("lost", [(0,), (3, 10), (11,), tuple(range(STEPS))])
async def test_lost_segments(offloaded, client, lost):
    await client.delete_many(BUCKET, [f"sim.bp/data.0.{number}" for number in lost])
    health = await adios.check(offloaded, client=client)
    assert (health.ok, health.steps_without_data, health.intact_steps) == (False, lost, lost[0])
    assert f"sim.bp/data.0.{lost[0]}" in " ".join(health.problems)


async def test_a_replaced_segment_in_a_second_data_file(client):
    sim = split_in_two(write("sim.bp"))
    await adios.offload(sim, BUCKET, client=client)
    await client.put(BUCKET, "sim.bp/data.1.2", bytes(8192))
    assert (await adios.check(sim, client=client)).steps_without_data == (8,)


async def test_steps_with_no_array_lose_nothing(client):
    sim = write("sim.bp", bare=(1, 2))
    await adios.offload(sim, BUCKET, client=client)
    await client.delete(BUCKET, "sim.bp/data.0.1")
    assert (await adios.check(sim, client=client)).steps_without_data == (3,)


async def test_reading_back_finds_what_an_etag_hides(offloaded, client):
    spoiled = await client.put(BUCKET, "sim.bp/data.0.4", bytes(8192))
    sidecar = sidecar_of(offloaded)
    sidecar["files"]["data.0"][4][2] = spoiled.etag.strip('"')
    (offloaded / "s3.json").write_text(json.dumps(sidecar))
    assert (await adios.check(offloaded, client=client)).ok
    assert (await adios.check(offloaded, read_back=True, client=client)).intact_steps == 4


@pytest.mark.parametrize("name", ["data.0", "data.0.01", "data.0.12", "data.7.0"])
async def test_objects_that_do_not_belong(offloaded, client, name):
    await client.put(BUCKET, f"sim.bp/{name}", b"x")
    problems = (await adios.check(offloaded, client=client)).problems
    assert f"not offloaded from this dataset: sim.bp/{name}" in problems


async def test_steps_added_or_rewritten_since(sim, client):
    await adios.offload(sim, BUCKET, client=client)
    write(sim, range(12, 14), "a")
    assert (await adios.check(sim, client=client)).steps_without_data == (12, 13)
    write(sim, range(20, 22), "a", AppendAfterSteps=10)
    assert "rewritten" in (await adios.check(sim, client=client)).problems[0]


@pytest.mark.parametrize(("lost", "intact"), [(None, 12), (11, 11), (4, 4), (0, 0)])
async def test_adios2s_own_segments(sim, client, server, lost, intact):
    await store_like_adios2(client, server.endpoint_url, sim, range(8192, 12 * 8192, 8192))
    await client.delete(BUCKET, f"sim.bp/data.0.{lost}")
    health = await adios.check(sim, client=client)
    assert (health.ok, health.steps_without_data) == (lost is None, tuple(range(intact, STEPS)))


async def test_a_step_that_is_cut_short(sim, client, server):
    await store_like_adios2(client, server.endpoint_url, sim, [5 * 8192 + 100])
    await client.delete(BUCKET, "sim.bp/data.0.1")
    assert (await adios.check(sim, client=client)).intact_steps == 5


@pytest.mark.parametrize(
    ("size", "intact", "options"),
    [
        (30_000, 3, {}),
        (3 * 8192 + 5600, 4, {}),
        (11 * 8192 + 5599, 11, {}),
        (11 * 16384 + 8192 + 5599, 11, {"flush": True}),
    ],
)
async def test_a_data_file_that_was_cut_before_the_offload(client, size, intact, options):
    sim = write("sim.bp", **options)
    os.truncate(sim / "data.0", size)
    result = await adios.offload(sim, BUCKET, client=client)
    assert "too short to hold step" in result.warnings[0]
    health = await adios.check(sim, client=client)
    assert (health.ok, health.steps_without_data) == (False, tuple(range(intact, STEPS)))


@pytest.mark.parametrize("steps", [1, 12])
async def test_steps_appended_by_a_writer_that_replaced_the_sidecar(client, server, steps):
    sim = write("sim.bp", range(steps))
    await adios.offload(sim, BUCKET, remove_local=True, client=client)
    write(sim, [steps], "a")
    write_adios2_sidecar(sim, server.endpoint_url)
    health = await adios.check(sim, client=client)
    assert (health.ok, health.steps_without_data) == (False, (steps,))


@pytest.mark.parametrize(
    ("name", "size", "intact"),
    [
        ("mmd.0", None, 0),
        ("mmd.0", 100, 0),
        ("md.0", None, 0),
        ("md.0", 1000, 0),
        ("md.idx", 400, 7),
    ],
)
async def test_local_metadata_at_fault(offloaded, client, name, size, intact):
    os.truncate(offloaded / name, size) if size else os.unlink(offloaded / name)
    health = await adios.check(offloaded, client=client)
    assert health.steps_without_data == tuple(range(intact, STEPS))
    (problem,) = health.problems
    assert problem.startswith(f"sim.bp/{name} is ")


async def test_metadata_is_checked_with_no_record_to_go_by(sim, client, server):
    await store_like_adios2(client, server.endpoint_url, sim, [])
    os.truncate(sim / "md.0", 1000)
    assert (await adios.check(sim, client=client)).steps_without_data == tuple(range(4, STEPS))
    os.truncate(sim / "md.idx", 105 + 2 * 41)
    assert "md.idx is cut short" in (await adios.check(sim, client=client)).problems[0]


async def test_a_restored_data_file_that_is_cut_is_not_taken_for_lost(offloaded, client):
    await adios.restore(offloaded, client=client)
    os.truncate(offloaded / "data.0", 30_000)
    health = await adios.check(offloaded, client=client)
    assert (health.ok, health.intact_steps) == (False, STEPS)
    assert "which lack steps 3-11" in health.problems[0]


@pytest.mark.parametrize(
    "options",
    [
        {"bare": (0, 10, 11)},
        {"flush": True},
        {"cells": 3},
        {"StripeSize": 65536},
        {"AsyncWrite": "true"},
    ],
)
async def test_a_sound_dataset_is_never_blamed(client, server, options):
    sim = write(write("sim.bp", **options), [12], "a", bare=[12])
    await store_like_adios2(client, server.endpoint_url, sim, [])
    assert (await adios.check(sim, client=client)).problems == ()
