"""One set of scenarios for the procedures, through each of their drivers."""

import pytest

from s3rdma import IntegrityError, RdmaUnavailableError
from s3rdma.boto import accelerate, stats
from s3rdma.negotiation import proof
from tests.boto import clients as boto
from tests.faults.injector import (
    ABORT,
    COMPLETE,
    COUNT,
    CREATE,
    GET,
    HEAD,
    LIST_PARTS,
    PART,
    PUT,
    REPORT,
    Gate,
    decline,
    lose_request,
    refuse,
    rewrite,
    store_short,
    unaware,
)
from tests.faults.rig import SMALL, direct_only, in_one_part
from tests.support.data import KIB, noise

pytestmark = direct_only
DATA, OLD = noise(SMALL), b"the old object"
PROBE = [f"probe {CREATE}", f"probe {PART}+token", f"probe {ABORT}"]
CRC = "x-amz-checksum-crc32c"


class ClientCaller:
    def __init__(self, client):
        self.client = client

    async def put(self, create_only=False):
        await self.client.put("bucket", "key", DATA, if_none_match="*" if create_only else None)

    async def put_part(self):
        await in_one_part(self.client, "key", DATA)

    async def get(self):
        return await self.client.get("bucket", "key")

    def stats(self):
        return self.client.stats


class BotoCaller(ClientCaller):
    async def put(self, create_only=False):
        condition = {"IfNoneMatch": "*"} if create_only else {}
        await boto.put(self.client, "key", DATA, ChecksumAlgorithm="CRC32C", **condition)

    async def put_part(self):
        upload = await boto.send_parts(self.client, "key", [DATA], ChecksumAlgorithm="CRC32C")
        try:
            await boto.done(self.client.complete_multipart_upload(**upload))
        except IntegrityError:
            del upload["MultipartUpload"]
            if (await boto.done(self.client.list_multipart_uploads(Bucket="bucket"))).get(
                "Uploads"
            ):
                await boto.done(self.client.abort_multipart_upload(**upload))
            raise

    async def get(self):
        return await boto.read(self.client, "key")

    def stats(self):
        return stats(self.client)


@pytest.fixture(autouse=True, params=["accepts", "ceph", "versity-rc", "versity-cuobject"])
def probe(request, rig):
    """The server plays each behaviour. This is what a probe that succeeds then sends."""
    rig.server.behaviour = request.param
    by_put = [f"probe {PUT}+token", "probe Delete"]
    return [*PROBE, *by_put] if request.param == "versity-cuobject" else PROBE


@pytest.fixture
def required():
    return False


@pytest.fixture(params=["client", "boto3", "aiohttp"])
async def caller(request, rig, required):
    options = {"rdma": "shm", "rdma_threshold": KIB, "require_rdma": required}
    if request.param == "client":
        yield ClientCaller(rig.client(max_attempts=1, **options))
        return
    retries = {"total_max_attempts": 1}
    async with boto.open_client(request.param, rig.server, retries=retries) as client:
        yield BotoCaller(accelerate(client, **options))


async def test_the_first_write_is_probed_with_its_own_kind_of_checksum(rig, caller, probe):
    await caller.put()
    assert rig.faults.seen() == [*probe, f"{PUT}+token"]
    assert CRC in rig.faults.calls[1].headers
    assert (caller.stats().path, await rig.stored()) == ("shm", DATA)


@pytest.mark.parametrize("fault", [unaware, decline, refuse(403), refuse(504)])
async def test_without_proof_no_write_is_proposed(rig, caller, fault):
    rig.faults.add(fault, PART, is_probe=True)
    await caller.put()
    assert rig.faults.seen() == [*PROBE, PUT]
    assert await rig.stored() == DATA


async def test_a_probe_has_a_time_limit(rig, caller, monkeypatch):
    monkeypatch.setattr(proof, "_PROBE_SECONDS", 1.5)
    gate = Gate()
    rig.faults.add(gate, PART, is_probe=True)
    await caller.put()
    gate.open()
    assert (rig.faults.seen(), await rig.stored()) == ([*PROBE, PUT], DATA)


@pytest.mark.parametrize("create_only", [False, True])
@pytest.mark.parametrize(
    ("fault", "steps", "reason"),
    [
        (unaware, [HEAD, PUT], "unaware"),
        (store_short(100), [PUT], "incomplete"),
        (rewrite(reply={CRC: "AAAAAA=="}), [PUT], "incomplete"),
        (decline, [PUT], "declined"),
        (refuse(500, "InternalError"), [PUT], "server_error"),
    ],
)
async def test_a_put_that_goes_wrong_ends_whole(
    rig, caller, probe, fault, steps, reason, create_only
):
    rig.faults.add(fault, PUT)
    await caller.put(create_only)
    assert rig.faults.seen() == [*probe, f"{PUT}+token", *steps]
    assert (caller.stats().fallbacks, await rig.stored()) == ({reason: 1}, DATA)


async def test_a_quiet_success_is_confirmed(rig, caller):
    rig.faults.add(rewrite(reply={REPORT: None, COUNT: None}), PUT)
    await caller.put()
    assert (rig.faults.seen()[-1], caller.stats().path) == (HEAD, "shm")


async def test_a_repair_drops_the_quotes_that_a_server_refuses(rig, caller):
    rig.faults.add(unaware, PUT)
    rig.faults.add(refuse(412), where=lambda call: '"' in call.headers.get("if-match", ""))
    await caller.put(create_only=True)
    assert await rig.stored() == DATA


async def test_a_repair_that_fails_says_so(rig, caller):
    rig.faults.add(unaware, PUT)
    rig.faults.add(refuse(403, "AccessDenied"), PUT)
    with pytest.raises(IntegrityError, match="may be empty or short"):
        await caller.put()


async def test_a_wrong_part_is_never_completed(rig, caller):
    await rig.store(OLD)
    rig.faults.add(store_short(100, claim=SMALL), PART)
    with pytest.raises(IntegrityError, match="part 1 at the wrong size"):
        await caller.put_part()
    assert await rig.stored() == OLD


async def test_parts_are_counted_even_if_their_proposals_failed(rig, caller):
    rig.faults.add(lose_request, PART)
    await caller.put_part()
    assert rig.faults.seen(LIST_PARTS, COMPLETE) == [LIST_PARTS, COMPLETE]


async def test_where_parts_cannot_be_listed_the_object_is_measured(rig, caller):
    rig.faults.add(refuse(403, "AccessDenied"), LIST_PARTS)
    rig.faults.add(rewrite(reply={"content-length": "1"}), HEAD)
    with pytest.raises(IntegrityError, match="has 1 bytes"):
        await caller.put_part()


@pytest.mark.parametrize("fault", [unaware, decline, refuse(400), rewrite(reply={COUNT: "7"})])
async def test_a_read_falls_back(rig, caller, fault):
    await rig.store(DATA)
    rig.faults.add(fault, GET, proposed=True, times=None)
    assert (await caller.get(), caller.stats().path) == (DATA, "http")


@pytest.mark.parametrize("required", [True])
class TestRequired:
    @pytest.mark.parametrize("fault", [decline, refuse(400)])
    async def test_no_byte_goes_over_http(self, rig, caller, fault):
        await rig.store(DATA[::-1])
        rig.faults.add(fault, proposed=True, times=None)
        for call in (caller.put, caller.get):
            with pytest.raises(RdmaUnavailableError):
                await call()
        assert (caller.stats().http_bytes, await rig.stored()) == (0, DATA[::-1])

    async def test_an_emptied_object_is_repaired_first(self, rig, caller):
        rig.faults.add(unaware, PUT)
        with pytest.raises(RdmaUnavailableError, match="written over HTTP"):
            await caller.put()
        assert await rig.stored() == DATA

    @pytest.mark.parametrize("fault", [decline, refuse(501)])
    async def test_an_object_that_proves_small_is_read(self, rig, caller, fault):
        await rig.store(OLD)
        rig.faults.add(fault, GET)
        assert await caller.get() == OLD
