"""Truncate, finalize and remove."""

import shutil
from functools import partial
from pathlib import Path

import pytest

from s3rdma import InvalidArgumentError, InvalidTypeError, NotFoundError, PreconditionError, adios
from tests.adios.datasets import (
    BUCKET,
    STEPS,
    assert_reads,
    contents,
    mark_open,
    objects,
    split_in_two,
    store_like_adios2,
    write,
    write_adios2_sidecar,
)

PART = 5 << 20
DELETERS = [partial(adios.truncate, after_steps=3), adios.remove]


def cut_by_adios2(path, after_steps):
    copy = shutil.copytree(path, "oracle.bp")
    return contents(write(copy, [], "a", AppendAfterSteps=after_steps))


@pytest.mark.parametrize("after_steps", [1, 10, 11, 12, 99, -1, -2, -12])
async def test_truncate_gives_what_append_after_steps_gives(client, after_steps):
    sim = write("sim.bp", flush=True)
    expected, local = cut_by_adios2(sim, after_steps), shutil.copytree(sim, "local.bp")
    await adios.offload(sim, BUCKET, remove_local=True, client=client)
    await adios.truncate(sim, after_steps, confirm=True, client=client)
    assert (await adios.check(sim, client=client)).ok
    await adios.restore(sim, client=client)
    assert contents(sim) == expected
    await adios.truncate(local, after_steps, confirm=True)
    assert contents(local) == expected


@pytest.mark.parametrize("kept", [0, 4, 6, 9])
async def test_adios2_goes_on_after_a_truncation(client, kept):
    sim = split_in_two(write("sim.bp"))
    await adios.offload(sim, BUCKET, remove_local=True, client=client)
    await adios.truncate(sim, kept, confirm=True, client=client)
    assert (await adios.check(sim, read_back=True, client=client)).ok
    await adios.restore(sim, assume_closed=not kept, client=client)
    write(sim, [20, 21], "a")
    await adios.offload(sim, remove_local=True, client=client)
    await adios.restore(sim, client=client)
    assert_reads(sim, [*range(kept), 20, 21])


async def test_a_segment_that_straddles_the_cut_is_rewritten(sim, client, server):
    expected = cut_by_adios2(sim, 5)
    await store_like_adios2(client, server.endpoint_url, sim, [30_000, 60_000])
    plan = await adios.truncate(sim, 5, confirm=True, client=client)
    assert "cut s3://bucket/sim.bp/data.0.1 from 30,000 to 10,960 bytes" in plan.actions
    await adios.restore(sim, client=client)
    assert contents(sim) == expected


async def test_truncate_mends_a_crashed_run(sim, client, server):
    expected = cut_by_adios2(sim, 7)
    await store_like_adios2(client, server.endpoint_url, sim, range(8192, 12 * 8192, 8192))
    await client.delete(BUCKET, "sim.bp/data.0.7")
    mark_open(sim)
    cut = partial(adios.truncate, sim, confirm=True, assume_closed=True, client=client)
    with pytest.raises(adios.DatasetError, match=r"data\.0\.7' is missing, among the steps to"):
        await cut(9)
    await cut((await adios.check(sim, client=client)).intact_steps)
    await adios.restore(sim, client=client)
    assert contents(sim) == expected


async def test_truncating_a_restored_dataset_leaves_its_copy(offloaded, client):
    await adios.restore(offloaded, client=client)
    await adios.truncate(offloaded, 2, confirm=True)
    assert len(await objects(client)) == STEPS
    assert_reads(offloaded, range(2))


async def test_truncate_in_the_wrong_place_changes_nothing(offloaded, client):
    with pytest.raises(NotFoundError, match=r"typo\.bp/data\.0"):
        await adios.truncate(offloaded, 3, prefix="typo.bp", confirm=True, client=client)
    assert (await adios.check(offloaded, client=client)).intact_steps == STEPS


async def test_offsets_of_rewritten_steps_do_not_cut_the_bucket(sim, client):
    await adios.offload(sim, BUCKET, client=client)
    write(sim, range(20, 30), "a", AppendAfterSteps=2, cells=100)
    with pytest.raises(adios.DatasetError, match="rewritten"):
        await adios.truncate(sim, 5, confirm=True, client=client)


@pytest.mark.parametrize("delete", DELETERS)
async def test_only_the_plan_that_was_shown_is_carried_out(offloaded, client, delete):
    before = contents(offloaded), await objects(client)
    plan = await delete(offloaded, confirm=False, client=client)
    assert (plan.done, plan.deletes[-1].key) == (False, "sim.bp/data.0.11")
    with pytest.raises(InvalidTypeError):
        await delete(offloaded, confirm="no", client=client)
    assert (contents(offloaded), await objects(client)) == before

    await client.delete(BUCKET, "sim.bp/data.0.11")
    with pytest.raises(PreconditionError, match="since the plan was made"):
        await delete(offloaded, confirm=plan, client=client)
    plan = await delete(offloaded, confirm=False, client=client)
    assert (await delete(offloaded, confirm=plan, client=client)).done
    gone = {segment.key for segment in plan.deletes} | {"sim.bp/data.0.11"}
    assert set(await objects(client)) == before[1].keys() - gone


@pytest.mark.parametrize("delete", DELETERS)
@pytest.mark.parametrize("hazard", ["open for writing", "is a copy of", "another dataset may"])
async def test_what_others_may_need_is_not_deleted(offloaded, client, delete, hazard):
    if hazard == "open for writing":
        mark_open(offloaded)
    elif hazard == "is a copy of":
        offloaded = Path(shutil.copytree(offloaded, "copy.bp"))
    else:  # Of the same sizes.
        other = write("other.bp", run=1)
        await adios.offload(other, BUCKET, prefix="sim.bp", replace=True, client=client)
    before = contents(offloaded), await objects(client)
    with pytest.raises(adios.DatasetError, match=hazard):
        await delete(offloaded, confirm=True, client=client)
    assert (contents(offloaded), await objects(client)) == before


async def test_remove_takes_the_datasets_own_keys_only(offloaded, client):
    others = {"sim.bp/data.0.bak", "sim.bp/in.bp/data.0.0", "sim.bp2/data.0.0", "sim.bp/data."}
    for key in others:
        await client.put(BUCKET, key, b"other")
        await client.create_multipart_upload(BUCKET, key)
    await client.create_multipart_upload(BUCKET, "sim.bp/data.0.12")
    plan = await adios.remove(offloaded, confirm=True, client=client)
    assert plan.warnings == ("sim.bp has no copy of data.0: that data will be lost for good",)
    assert set(await objects(client)) == others
    assert {upload.key async for upload in client.list_multipart_uploads(BUCKET)} == others
    assert list(offloaded.glob("s3.json*")) == []


async def test_remove_after_restore_leaves_a_plain_dataset(offloaded, client):
    await adios.restore(offloaded, client=client)
    assert (await adios.remove(offloaded, confirm=True, client=client)).warnings == ()
    assert await objects(client) == {}
    assert_reads(offloaded)


@pytest.mark.parametrize(
    "how", [{"path": "s3://bucket/sim.bp/"}, {"path": "sim.bp", "bucket": BUCKET}]
)
async def test_remove_orphans(offloaded, client, how):
    shutil.rmtree(offloaded)
    assert (await adios.remove(**how, confirm=True, client=client)).done
    assert await objects(client) == {}


async def test_remove_in_the_wrong_place_keeps_the_sidecar(offloaded, client):
    assert not await adios.remove(offloaded, prefix="typo.bp", confirm=True, client=client)
    assert (await adios.check(offloaded, client=client)).ok
    with pytest.raises(InvalidArgumentError, match="names no dataset"):
        await adios.remove("s3://bucket/", confirm=True, client=client)


@pytest.mark.parametrize("kept", [2, STEPS])
async def test_truncate_leaves_no_appended_data_to_pass_for_the_old(offloaded, client, kept):
    write(offloaded, range(50, 70), "a")  # With no data.0, ADIOS2 starts a new one.
    await adios.truncate(offloaded, kept, confirm=True, client=client)
    assert not (offloaded / "data.0").exists()
    await adios.restore(offloaded, client=client)
    assert_reads(offloaded, range(kept))


@pytest.mark.parametrize("kept", [2, STEPS, STEPS + 1])
@pytest.mark.parametrize("has_sidecar", [True, False])
async def test_a_new_data_files_offsets_do_not_cut_the_old(offloaded, client, kept, has_sidecar):
    write(offloaded, range(50, 53), "a")
    (offloaded / "data.0").unlink()
    await adios.restore(offloaded, client=client)
    if not has_sidecar:
        await adios.remove(offloaded, confirm=True, client=client)
    await adios.truncate(offloaded, kept, confirm=True)
    await adios.truncate(offloaded, STEPS, confirm=True)
    assert (offloaded / "data.0").stat().st_size > (min(kept, STEPS) - 1) * 8192  # Or it hangs.
    assert_reads(offloaded, range(min(kept, STEPS)))


async def test_remove_does_not_take_a_file_of_the_same_size_for_a_copy(sim, client, server):
    data = await store_like_adios2(client, server.endpoint_url, sim, [8192])
    for local, warnings in ((data, 0), (bytes(len(data)), 1)):
        (sim / "data.0").write_bytes(local)
        plan = await adios.remove(sim, confirm=False, client=client)
        assert sum("lost for good" in warning for warning in plan.warnings) == warnings


async def crash_in_single_mode(client, server, parts):
    """Four steps of 4 MiB, of which the upload has `parts`."""
    sim = write("sim.bp", range(4), cells=1 << 19)
    data = (sim / "data.0").read_bytes()
    upload = await client.create_multipart_upload(BUCKET, "sim.bp/data.0")
    for number in parts:
        await client.upload_part(upload, number, data[(number - 1) * PART :][:PART])
    (sim / "data.0").unlink()
    write_adios2_sidecar(sim, server.endpoint_url)
    mark_open(sim)
    return sim, data


async def test_finalize_recovers_the_steps_before_a_gap(client, server):
    sim, data = await crash_in_single_mode(client, server, [1, 2, 4])
    assert "finalize" in (await adios.check(sim, client=client)).warnings[0]
    plan = await adios.finalize(sim, confirm=False, client=client)
    assert plan.actions[1].startswith("discard part 4 ")
    assert await objects(client) == {}

    await adios.finalize(sim, confirm=plan, client=client)
    assert await objects(client) == {"sim.bp/data.0": data[: 2 * PART]}
    assert (await adios.check(sim, client=client)).intact_steps == 2
    with pytest.raises(adios.DatasetError, match="single object, which cannot be cut"):
        await adios.truncate(sim, 2, confirm=True, assume_closed=True, client=client)
    restored = await adios.restore(sim, assume_closed=True, client=client)
    assert restored.warnings == ("the bucket had no data for steps 2-3",)
    await adios.truncate(sim, 2, confirm=True, assume_closed=True)
    assert_reads(sim, range(2), cells=1 << 19)


@pytest.mark.parametrize("earlier", ["sim.bp/data.0", "sim.bp/data.0.0"])
async def test_finalize_replaces_an_earlier_run_only_when_told_to(client, server, earlier):
    await client.put(BUCKET, earlier, b"earlier")
    sim, data = await crash_in_single_mode(client, server, [1])
    assert not await adios.finalize(sim, confirm=True, client=client)
    assert await objects(client) == {earlier: b"earlier"}
    await adios.finalize(sim, confirm=True, replace=True, client=client)
    assert await objects(client) == {"sim.bp/data.0": data[:PART]}


async def test_finalize_leaves_what_it_cannot_use(client, server):
    sim, _ = await crash_in_single_mode(client, server, [2])
    of_a_segment = await client.create_multipart_upload(BUCKET, "sim.bp/data.1.0")
    await client.upload_part(of_a_segment, 1, b"half")
    plan = await adios.finalize(sim, confirm=True, client=client)
    assert "has no first part" in plan.warnings[0]
    assert len([upload async for upload in client.list_multipart_uploads(BUCKET)]) == 2


async def test_finalize_puts_no_strangers_upload_over_offloaded_data(offloaded, client):
    before = await objects(client)
    upload = await client.create_multipart_upload(BUCKET, "sim.bp/data.0")
    await client.upload_part(upload, 1, b"another run's")
    plan = await adios.finalize(offloaded, confirm=True, replace=True, client=client)
    assert await objects(client) == before
    assert "is another writer's" in plan.warnings[0]
