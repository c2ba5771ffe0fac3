"""A short run of the model. `make soak` is the long one."""

from tests.faults.chaos import FLIPPED_READ, FLIPPED_WRITE
from tests.faults.model import DECAY, RESTART, RESUMED_UPLOAD, Model
from tests.faults.restartable import restartable_rig


async def test_random_calls_through_random_faults_are_right_or_leave_a_whole_object(
    new_transport, tmp_path
):
    with restartable_rig(tmp_path, new_transport) as rig:
        async with Model(rig, seed=1, folder=tmp_path / "client") as model:
            await model.run(range(150))
        assert (await model.sweep_uploads())[0] == 0
        await rig.finish()
    assert model.files_left() == []
    assert model.outcomes["returned"]
    assert model.outcomes["cancelled"]
    assert len(model.chaos.injected) >= 12
    assert model.chaos.injected.keys() >= {RESTART, RESUMED_UPLOAD, FLIPPED_READ, FLIPPED_WRITE}
    assert model.by_fault[DECAY]["IntegrityError"]
    assert [client.stats.path for client in model.clients] == ["shm+http"] * 2
