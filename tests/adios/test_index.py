import struct

import pytest

from s3rdma.adios import DatasetError
from s3rdma.adios.index import parse_index
from tests.adios.datasets import STEPS, write


def index_of(*records, order="<"):
    header = b"ADIOS-BP".ljust(36, b"\0") + bytes([order == ">", 5]).ljust(28, b"\0")
    return header + b"".join(
        struct.pack(f"{order}cQ{len(fields)}Q", kind, 8 * len(fields), *fields)
        for kind, *fields in records
    )


def test_the_wheels_steps(sim):
    index = parse_index((sim / "md.idx").read_bytes(), "md.idx")
    assert index.starts("data.0") == [(step, step * 8192) for step in range(STEPS)]
    assert index.steps[-1].metadata_end == (sim / "md.0").stat().st_size
    assert not index.is_open


def test_flushes_belong_to_their_step():
    index = parse_index((write("a.bp", range(2), flush=True) / "md.idx").read_bytes(), "md.idx")
    assert [step.starts["data.0"] for step in index.steps] == [0, 16384]
    assert [step.flushed["data.0"] for step in index.steps] == [5600, 16384 + 5600]


@pytest.mark.parametrize("order", "<>")
def test_many_writers_and_a_new_map(order):
    content = index_of(
        (b"w", 3, 2, 2, 0, 0, 1),
        (b"s", 0, 10, 0, 50, 0, 0),
        (b"s", 10, 10, 1, 200, 5, 300, 100, 5, 400, 70, 5, 90),
        (b"w", 1, 1, 1, 0),
        (b"s", 20, 10, 0, 500),
        order=order,
    )
    index = parse_index(content, "md.idx")
    assert index.starts("data.0") == [(0, 0), (1, 100), (2, 500)]
    assert index.starts("data.1") == [(0, 0), (1, 70)]


def test_every_torn_end_is_ignored(sim):
    content = (sim / "md.idx").read_bytes()
    for size in range(len(content)):
        assert len(parse_index(content[:size], "md.idx").steps) == max(0, (size - 105) // 41)
    assert parse_index(content + bytes(100), "md.idx").size == len(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"hello", "not an ADIOS2 index"),
        (index_of().replace(b"\5", b"\4"), "format BP4"),
        (index_of((b"x", 1)), "damaged at byte 64"),
        (index_of((b"s", 0, 0, 0, 0)), "damaged at byte 64"),
        (index_of((b"w", 1, 1, 1, 0), (b"s", 0, 0, 9, 0)), "damaged at byte 105"),
        (index_of() + struct.pack("<cQ", b"s", 1 << 40), "damaged at byte 64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named(content, cause):
    with pytest.raises(DatasetError, match=f"^x/md.idx .*{cause}"):
        parse_index(content, "x/md.idx")
