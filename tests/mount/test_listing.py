import pytest

from s3rdma import ListEntry
from s3rdma.mount.listing import arrange
from s3rdma.mount.tree import View


def shown(names, prefix="p/", view=View.JOINED):
    """Sizes by name, where each object has one byte; None for a folder."""
    listed = [ListEntry(key=prefix + n, size=1, is_prefix=n.endswith("/")) for n in names]
    listing = arrange(prefix, listed, view)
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


@pytest.mark.parametrize(
    ("names", "joined"),
    [
        (["model-v1.0", "model-v1.1"], {"model-v1": 2}),
        (["0.0", "0.1", "1.0"], {"0": 2, "1": 1}),
        (["0.0", "0.2", "model.0", "model.2024"], {}),
    ],
)
def test_every_object_has_its_own_name(names, joined):
    objects = dict.fromkeys(names, 1)
    assert shown(names, view=View.ALL) == objects | joined
    assert shown(names, view=View.OBJECTS) == objects
    assert shown(names, view=View.JOINED) == (joined or objects)


def test_keys_that_cannot_be_shown_are_named():
    listed = [ListEntry(key=key, size=1, is_prefix=False) for key in ("p/", "p/a", "p/..", "p/b")]
    listed += [ListEntry(key=key, size=0, is_prefix=True) for key in ("p/a/", "p//")]
    assert arrange("p/", listed).left_out == ["p/..", "p//", "p/a"]
