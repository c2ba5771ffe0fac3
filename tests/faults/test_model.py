"""A short run of the model. `make soak` is the long one."""

from tests.faults.model import Model


async def test_random_calls_through_random_faults_are_right_or_leave_a_whole_object(rig, tmp_path):
    async with Model(rig, seed=1, folder=tmp_path) as model:
        await model.run(range(150))
    assert (await model.sweep_uploads())[0] == 0
    assert list(tmp_path.iterdir()) == []
    assert model.outcomes["returned"]
    assert model.outcomes["cancelled"]
    assert len(model.chaos.injected) >= 8
    assert model.client.stats.path == "shm+http"
