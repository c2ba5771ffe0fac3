import pytest

from s3rdma import ListEntry
from s3rdma.mount.listing import arrange


def shown(names, prefix="p/"):
    """Sizes by name, where each object has one byte; None for a folder."""
    listed = [ListEntry(key=prefix + n, size=1, is_prefix=n.endswith("/")) for n in names]
    listing = arrange(prefix, listed)
    entries = {name: listing.entries[name] for name in listing.shown}
    return {name: None if entry.is_folder else entry.size for name, entry in entries.items()}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["a.0", "a.1", "a.2", "b"], {"a": 3, "b": 1}),
        (["a", "a.0"], {"a": 1, "a.0": 1}),
        (["log.1", "report.2024"], {"log.1": 1, "report.2024": 1}),
        (["a.0", "a.0.0", "a.x", "a.٣"], {"a": 1, "a.0.0": 1, "a.x": 1, "a.٣": 1}),
        (["a/", "a", "b/", "b.0"], {"a": None, "b": None, "b.0": 1}),
        (["", "/", "./", "../", "..", "x\0", "y" * 256, ".0"], {".0": 1}),
        (["data.0", "data.1"], {"data": 2}),
        (
            ["md.idx", "md.0", "data.0", "data.1.0"],
            {"md.idx": 1, "md.0": 1, "data.0": 1, "data.1": 1},
        ),
    ],
)
def test_names(names, expected):
    assert shown(names) == expected


def test_single_object_data_files_stay_apart():
    assert shown(["data.0", "data.1"], "sim.bp/") == {"data.0": 1, "data.1": 1}
