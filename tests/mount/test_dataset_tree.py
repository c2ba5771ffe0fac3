"""What a mounted dataset shows, with no need for FUSE."""

import pytest

from s3rdma import adios
from s3rdma.files import PageCache
from s3rdma.mount.dataset_tree import open_dataset
from tests.adios.datasets import BUCKET, store_like_adios2, write


@pytest.fixture
def sim(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write("sim.bp")


async def data_and_warnings(client):
    warnings = []
    async with open_dataset("sim.bp", {"client": client}, PageCache(), 5, warnings.append) as tree:
        file = await tree.open("data.0")
        data = await file.read(0, (await tree.find("data.0")).size)
        await file.aclose()
    return data, warnings


async def test_a_crashed_run_that_adios2_stored(sim, client, server):
    data = await store_like_adios2(client, server.endpoint_url, sim, [10 * 8192])
    await client.delete(BUCKET, "sim.bp/data.0.1")
    warning = "the bucket has no data for steps 10-11; reading there may hang"
    assert await data_and_warnings(client) == (data[: 10 * 8192], [warning])


async def test_a_local_data_file_counts_only_if_it_is_whole(sim, client):
    stored = (sim / "data.0").read_bytes()
    await adios.offload(sim, BUCKET, client=client)
    write(sim, [12], "a")
    assert await data_and_warnings(client) == ((sim / "data.0").read_bytes(), [])
    (sim / "data.0").write_bytes(b"stub")
    assert (await data_and_warnings(client))[0] == stored


async def test_new_metadata_is_not_laid_over_old_data(sim, client):
    await adios.offload(sim, BUCKET, client=client)
    write(sim, [20, 21], "a", AppendAfterSteps=10)
    (sim / "data.0").unlink()
    with pytest.raises(adios.DatasetError, match="rewritten"):
        await data_and_warnings(client)


@pytest.mark.parametrize("steps", [1, 12])
async def test_an_append_without_a_restore_is_refused(sim, client, steps):
    await adios.offload(write(sim, range(steps)), BUCKET, remove_local=True, client=client)
    write(sim, range(12, 30), "a")
    with pytest.raises(adios.DatasetError, match=f"begun anew at step {steps},"):
        await data_and_warnings(client)
