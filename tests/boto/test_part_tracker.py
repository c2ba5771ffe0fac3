"""Uploads that never end are forgotten."""

from types import SimpleNamespace

from s3rdma.boto import part_tracker


def send_part(tracker, upload_id):
    arguments = {"UploadId": upload_id, "PartNumber": 1}
    call = SimpleNamespace(bucket="bucket", key="key", arguments=arguments)
    tracker.note_part(call, {"ETag": '"1"'}, 1, proposed=True)
    return [name[2] for name in tracker._open]


def test_the_idlest_goes_when_there_are_too_many(monkeypatch):
    monkeypatch.setattr(part_tracker, "MAX_UPLOADS", 2)
    tracker = part_tracker.PartTracker()
    assert [send_part(tracker, name) for name in "abac"][-1] == ["a", "c"]


def test_one_goes_after_a_day_with_no_part():
    tracker = part_tracker.PartTracker()
    send_part(tracker, "old")
    tracker._open["bucket", "key", "old"].last_part_at -= part_tracker.MAX_IDLE_SECONDS + 1
    assert send_part(tracker, "new") == ["new"]
