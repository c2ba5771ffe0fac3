"""Every whole-object read is checked against whatever checksum the server has."""

import functools

import pytest

from s3rdma import IntegrityError, ResponseError
from s3rdma._util.checksums import HEADERS, METADATA_HEADER, checksum_of, composite, to_metadata
from s3rdma.rdma.provider import Access
from s3rdma.transfer.download.ranges import RangeReader
from s3rdma.transfer.download.to_memory import fill
from tests.faults.injector import GET, HEAD, TOKEN, answer, error_reply, refuse
from tests.faults.rig import context_of, direct_only
from tests.support.data import KIB, PART, noise

pytestmark = direct_only
DATA = noise(PART + 9 * KIB)
WRONG = DATA[:-1] + bytes([DATA[-1] ^ 1])
CRC = HEADERS["crc32c"]


async def read_into(client, tmp_path):
    result = await client.get_into("bucket", "key", buffer := bytearray(len(DATA)))
    return buffer[: result.size], result.verified


async def stream(client, tmp_path):
    async with client.stream("bucket", "key") as chunks:
        return b"".join([chunk async for chunk in chunks]), chunks.result.verified


async def download(client, tmp_path):
    result = await client.download_file("bucket", "key", tmp_path / "file")
    return (tmp_path / "file").read_bytes(), result.verified


async def resume(client, tmp_path):
    result = await client.download_file("bucket", "key", tmp_path / "file", resume=True)
    return (tmp_path / "file").read_bytes(), result.verified


async def get(client, tmp_path):
    return await client.get("bucket", "key"), True


@pytest.fixture(params=[read_into, stream, download, resume, get])
def read(request, tmp_path):
    return functools.partial(request.param, tmp_path=tmp_path)


def in_parts(algorithm, sizes, *, plain=False):
    """HEAD's replies for DATA, had it been uploaded in parts of these sizes."""
    bounds = [sum(sizes[:count]) for count in range(len(sizes) + 1)]
    sums = [
        checksum_of(algorithm, DATA[at:][:size]) for at, size in zip(bounds, sizes, strict=False)
    ]
    value = composite(algorithm, sums)

    async def fault(call):
        number = int(call.query.pop("partNumber", 0))
        reply = await call.forward({"if-match": None, "x-amz-checksum-mode": None})
        if number:
            return reply.edit({"content-length": str(sizes[number - 1])})
        return reply.edit({HEADERS[algorithm]: value.partition("-")[0] if plain else value})

    return fault


def with_headers(headers):
    async def fault(call):
        return (await call.forward()).edit(headers)

    return fault


@pytest.mark.parametrize("rdma", ["shm", "off"])
async def test_what_the_client_wrote_is_verified(rig, read, rdma):
    client = rig.client(rdma=rdma)
    await client.put("bucket", "key", DATA)
    assert await read(client) == (DATA, True)


@pytest.mark.parametrize(
    "head",
    [
        with_headers({HEADERS["crc64nvme"]: checksum_of("crc64nvme", DATA)}),
        with_headers({HEADERS["sha256"]: checksum_of("sha256", DATA)}),
        in_parts("crc32", [2 << 20, 2 << 20, len(DATA) - (4 << 20)]),
        in_parts("sha1", [KIB, 5 * KIB, len(DATA) - 6 * KIB]),
    ],
    ids=["crc", "hash", "equal parts", "unequal parts"],
)
async def test_a_flipped_bit_is_found(rig, read, head):
    rig.faults.add(head, HEAD, times=None)
    await rig.store(DATA)
    assert await read(rig.client(rdma="off")) == (DATA, True)
    await rig.store(WRONG)
    with pytest.raises(IntegrityError):
        await read(rig.client(rdma="off"))


async def test_parts_that_only_look_equal_do_not_fail_good_data(rig, tmp_path):
    await rig.store(DATA)
    sizes = [5 * KIB, 6 * KIB, 4 * KIB, len(DATA) - 15 * KIB]
    rig.faults.add(in_parts("crc32", sizes), HEAD, times=None)
    assert await read_into(rig.client(), tmp_path) == (DATA, True)
    assert await stream(rig.client(), tmp_path) == (DATA, False)  # It cannot look again.


@pytest.mark.parametrize("server", ["Werkzeug/3.1.3 Python/3.11.7", "other"])
async def test_only_moto_may_give_a_crc32_as_its_crc32c(rig, tmp_path, server):
    told = {CRC: checksum_of("crc32", DATA), "x-amz-checksum-type": "FULL_OBJECT"}

    async def misname(call):
        reply = (await call.forward()).edit({"server": server})
        return reply if "range" in call.headers else reply.edit(told)

    rig.faults.add(misname, GET, HEAD, times=None)
    await rig.store(DATA)
    if server != "other":
        assert await read_into(rig.client(), tmp_path) == (DATA, True)
        assert await download(rig.client(), tmp_path) == (DATA, True)
        assert await stream(rig.client(), tmp_path) == (DATA, False)  # It cannot look again.
        await rig.store(WRONG)
    with pytest.raises(IntegrityError):
        await read_into(rig.client(), tmp_path)


@pytest.mark.parametrize("head", [refuse(403), with_headers({CRC: "AAAAAA==-3"}), with_headers({})])
async def test_without_a_usable_checksum_a_read_says_so(rig, tmp_path, head):
    await rig.store(DATA)
    rig.faults.add(head, HEAD, times=None)
    assert await read_into(rig.client(), tmp_path) == (DATA, False)


@pytest.mark.parametrize("status", [500, 412, 404])
async def test_a_checksum_that_was_missed_fails_the_read(rig, status):
    await rig.store(DATA)
    rig.faults.add(refuse(status), HEAD, times=None)
    with pytest.raises(ResponseError) as caught:
        await rig.client().get("bucket", "key")
    assert caught.value.status == status


async def test_on_noobaa_a_checksum_in_the_metadata_needs_no_other_request(rig, read):
    stored = to_metadata("crc32c", checksum_of("crc32c", DATA), len(DATA))
    rig.faults.add(
        with_headers({METADATA_HEADER: stored, "server": "NooBaa"}), GET, HEAD, times=None
    )
    await rig.store(DATA)
    assert await read(rig.client()) == (DATA, True)
    await rig.store(WRONG)
    with pytest.raises(IntegrityError):
        await read(rig.client())
    assert len(rig.faults.seen(HEAD)) == (2 if read.func is resume else 0)


@pytest.mark.parametrize("data", [b"", b"small"])
async def test_a_small_object_is_verified_but_a_slice_is_not(rig, tmp_path, data):
    client = rig.client()
    await client.put("bucket", "key", data)
    assert await read_into(client, tmp_path) == (data, True)
    await client.put("bucket", "key", data + b"more")
    assert not (await client.get_into("bucket", "key", bytearray(2), 0, 2)).verified


async def test_a_server_that_gives_no_checksum_with_a_range_is_asked(rig):
    await rig.store(b"small")
    rig.faults.add(with_headers({"server": "MinIO"}), GET)
    rig.faults.add(with_headers({CRC: checksum_of("crc32c", b"other")}), HEAD)
    with pytest.raises(IntegrityError):
        await rig.client().get("bucket", "key")


async def test_an_unknown_server_is_asked_to_learn_whether_it_omits_checksums(rig):
    await rig.store(b"small")
    rig.faults.add(with_headers({"server": "nginx"}), GET, times=None)
    plain, quiet = rig.client(), rig.client()
    for _ in range(3):
        await plain.get("bucket", "key")
    assert rig.faults.seen(HEAD) == [HEAD]
    rig.faults.add(with_headers({CRC: checksum_of("crc32c", b"other")}), HEAD, times=None)
    for _ in range(2):
        with pytest.raises(IntegrityError):
            await quiet.get("bucket", "key")


async def test_the_servers_checksum_overrules_a_stale_one_in_the_metadata(rig, read):
    stale = to_metadata("crc32c", checksum_of("crc32c", WRONG), len(DATA))
    await rig.client().put("bucket", "key", DATA)
    rig.faults.add(with_headers({METADATA_HEADER: stale}), GET, times=None)
    assert await read(rig.client()) == (DATA, True)


async def test_a_parts_size_that_was_missed_fails_the_read(rig):
    await rig.store(WRONG)
    rig.faults.add(refuse(500), HEAD, where=lambda call: "partNumber" in call.query, times=None)
    rig.faults.add(in_parts("sha256", [PART, 9 * KIB]), HEAD, times=None)
    with pytest.raises(ResponseError, match="500"):
        await rig.client().get("bucket", "key")


@pytest.mark.parametrize(("refusals", "verified"), [(1, True), (None, False)])
async def test_only_a_repeated_refusal_ends_verification(rig, tmp_path, caplog, refusals, verified):
    client = rig.client(rdma="off")
    await client.put("bucket", "key", DATA)
    rig.faults.add(
        refuse(400), where=lambda call: "x-amz-checksum-mode" in call.headers, times=refusals
    )
    for _ in range(2):
        assert await read_into(client, tmp_path) == (DATA, verified)
    assert caplog.text.count("not verified") == (not verified)


async def test_a_server_that_refuses_to_be_asked_is_asked_once(rig):
    refusal = error_reply(
        400, "InvalidArgument", message="Unsupported header 'x-amz-checksum-mode'"
    )
    asks = rig.faults.add(
        answer(refusal), where=lambda call: "x-amz-checksum-mode" in call.headers, times=None
    )
    await rig.store(DATA)
    client = rig.client(rdma="off")
    assert [await client.get("bucket", "key") for _ in range(2)] == [DATA, DATA]
    assert asks.hits == 1


async def test_a_server_that_would_unzip_gives_the_stored_bytes(rig, read):
    async def unzip(call):
        reply = await call.forward({"range": None})
        reply.body, reply.chunked = b"unzipped" * (call.method == "GET"), True
        weak = f"W/{reply.headers['etag']}"
        return reply.edit({"content-length": None, "content-encoding": None, "etag": weak})

    await rig.store(DATA, content_encoding="gzip")
    rig.faults.add(unzip, where=lambda call: call.headers["accept-encoding"] != "gzip", times=None)
    client = rig.client(rdma="off")
    assert (await read(client))[0] == DATA
    assert await client.get_ranges("bucket", "key", [(0, 9), (PART, 9)]) == [
        DATA[:9],
        DATA[PART:][:9],
    ]


def with_own_checksum(most):
    """Replies of at most so many bytes, each with the checksum that those have in DATA."""

    async def fault(call):
        start, last = map(int, call.headers["range"].removeprefix("bytes=").split("-"))
        stop = min(last + 1, start + most)
        reply = await call.forward({"range": f"bytes={start}-{stop - 1}"})
        return reply.edit({CRC: checksum_of("crc32c", DATA[start:stop])})

    return fault


async def test_short_replies_with_their_own_checksums_do_not_fail_good_data(rig, read):
    rig.faults.add(with_own_checksum(PART // 2), GET, times=None)
    await rig.store(DATA[:PART])
    assert (await read(rig.client(rdma="off")))[0] == DATA[:PART]


class DeviceMemory:
    """Stands for memory that RDMA can reach, and the CPU only by copying."""

    def __init__(self, host):
        self.window, self.copy_to, self.copy_from = host.window, host.copy_to, host.copy_from
        self.at = lambda offset: DeviceMemory(host.at(offset))


async def test_ranges_that_bypass_the_cpu_are_held_to_their_own_checksums(rig):
    async def read_to_device():
        context = context_of(client)
        reader = RangeReader(context, "bucket", "key", 0, None, None, {}, context.counters())
        await fill(reader, DeviceMemory(context.memory.wrap(memory, Access.WRITE)))
        return reader.result()

    client = rig.client()
    rig.faults.add(with_own_checksum(PART), GET, times=None)
    async with client.allocate(len(DATA)) as memory:
        await rig.store(DATA)
        result = await read_to_device()
        assert (memory.tobytes(), result.path, result.verified) == (DATA, "shm", True)
        await rig.store(WRONG)
        with pytest.raises(IntegrityError):
            await read_to_device()


async def test_a_range_that_is_begun_again_lands_in_its_place(rig):
    async def decline_and_cut(call):
        await call.answer(await call.forward({TOKEN: None}), only=100)
        await call.hang_up()

    await rig.store(DATA[:PART])
    rig.faults.add(decline_and_cut, GET)
    rig.faults.add(refuse(400), GET)  # Taken for a refusal of the checksum mode.
    assert await rig.client().get("bucket", "key") == DATA[:PART]


async def test_a_value_that_is_no_checksum_of_its_kind_is_passed_over(rig, tmp_path):
    await rig.store(DATA)
    too_short = {HEADERS["crc64nvme"]: checksum_of("crc32", DATA)}
    rig.faults.add(with_headers(too_short), GET, HEAD, times=None)
    assert await read_into(rig.client(), tmp_path) == (DATA, False)
