"""How the server itself answers each case of the published protocol, on scratch keys.

The answers are printed as a table. Servers may differ. What must hold is that the client's
reading of the answer is true: bytes that it would trust are right, and an object that it would
not repair is unharmed.
"""

import httpx
import pytest

from interop.endpoint import assert_same
from interop.proposals import Proposer
from s3rdma._util.checksums import checksum_of
from s3rdma.negotiation.verdicts import Action, Operation
from tests.support.data import KIB, PART, noise

pytestmark = pytest.mark.rdma

SIZE = 64 * KIB
DATA, OLD = noise(SIZE), b"the old object"
NEXT_STEPS = {
    Action.DONE: "done",
    Action.USE_BODY: "uses the body",
    Action.RESEND: "resends by HTTP",
    Action.CONFIRM: "checks, repairs",
    Action.REPAIR: "repairs",
    Action.RAISE: "raises",
}


@pytest.fixture
async def proposer(endpoint, client, bucket):
    provider = (await client._lifetime.running()).provider
    with httpx.Client(verify=endpoint.tls(), timeout=60) as http:
        yield Proposer(endpoint, provider, http, bucket)


@pytest.fixture
def record(answers):
    def record(case, exchange, effect):
        answers.append((case, exchange.summary, effect, NEXT_STEPS[exchange.action]))

    return record


def crc32c(data):
    return {"x-amz-checksum-crc32c": checksum_of("crc32c", memoryview(data))}


def span(first, last):
    return {"range": f"bytes={first}-{last}"}


GETS = {
    "GET, no range": (SIZE, DATA, {}),
    "GET, range": (1000, DATA[24:1024], {"headers": span(24, 1023)}),
    "GET, range past the end": (2000, DATA[-1000:], {"headers": span(SIZE - 1000, SIZE + 999)}),
    "GET, window too small": (1000, DATA, {"headers": span(0, SIZE - 1)}),
    "GET, malformed token": (SIZE, DATA, {"headers": span(0, SIZE - 1), "token": "nonsense"}),
    "GET, unsigned token": (SIZE, DATA, {"headers": span(0, SIZE - 1), "signed": False}),
}


@pytest.mark.parametrize("case", GETS)
def test_get_with_token(proposer, scratch, key, record, case):
    size, wanted, options = GETS[case]
    scratch.write(key, DATA)

    exchange = proposer.send(Operation.GET, key, bytes(size), **options)

    if exchange.window.startswith(wanted):
        effect = "data in the window"
    elif exchange.body == wanted:
        effect = "data in the body"
    else:
        effect = "PART of the data" if any(exchange.window) else "no data"
    record(case, exchange, effect)
    if exchange.action is Action.DONE:
        assert_same(exchange.window, wanted.ljust(size, b"\0"))
    elif exchange.action is Action.USE_BODY:
        assert_same(exchange.body, wanted)
    elif exchange.action is Action.RAISE:
        assert case == "GET, unsigned token"


def test_get_with_token_of_a_missing_key(proposer, key, record):
    exchange = proposer.send(Operation.GET, key, bytes(SIZE), headers=span(0, SIZE - 1))

    record("GET, no such key", exchange, "window WRITTEN" if any(exchange.window) else "no data")
    assert exchange.action in (Action.RAISE, Action.RESEND)
    assert not any(exchange.window)


PUTS = {
    "PUT": {"headers": crc32c(DATA)},
    "PUT, no checksum": {},
    "PUT, wrong checksum": {"headers": crc32c(OLD)},
    "PUT, malformed token": {"token": "nonsense"},
    "PUT, unsigned token": {"signed": False},
}


def describe(stored):
    names = {DATA: "object stored", OLD: "old object kept", None: "nothing stored"}
    return names.get(stored) or f"DATA LOST: {len(stored)} bytes stored"


@pytest.mark.parametrize("case", PUTS)
def test_put_with_token(proposer, scratch, key, record, case):
    scratch.write(key, OLD)

    exchange = proposer.send(Operation.PUT, key, DATA, **PUTS[case])

    stored = proposer.stored(key)
    record(case, exchange, describe(stored))
    if exchange.action is Action.DONE:
        assert_same(stored, DATA)
    elif exchange.action in (Action.RESEND, Action.RAISE):
        assert stored == OLD


def test_put_with_token_under_a_folder_key(proposer, scratch, record):
    key = scratch.key("folder/")

    exchange = proposer.send(Operation.PUT, key, DATA)

    stored = proposer.stored(key)
    record("PUT, key ends in /", exchange, describe(stored))
    assert exchange.action is not Action.DONE or stored == DATA


def test_parts_with_tokens(endpoint, proposer, scratch, key, record, answers):
    pieces, where = [noise(PART), DATA], {"Bucket": scratch.bucket, "Key": key}
    where["UploadId"] = scratch.boto.create_multipart_upload(**where)["UploadId"]

    def send(number):
        query = [("partNumber", str(number)), ("uploadId", where["UploadId"])]
        return proposer.send(Operation.PART, key, pieces[number - 1], query=query)

    first, last = send(1), send(2)

    listed = {p["PartNumber"]: p["Size"] for p in listed_parts(scratch, where)}
    record("UploadPart", last, f"listed at {listed[2]} bytes" if 2 in listed else "not listed")
    assert (first.action is last.action is Action.DONE) == endpoint.takes_tokens
    if endpoint.takes_tokens:
        etags = [exchange.answer.headers["etag"] for exchange in (first, last)]
        parts = [{"PartNumber": number, "ETag": etag} for number, etag in enumerate(etags, 1)]
        scratch.boto.complete_multipart_upload(**where, MultipartUpload={"Parts": parts})
        is_exact = scratch.read(key) == b"".join(pieces)
        effect = "object stored" if is_exact else "DATA CORRUPT"
        answers.append(("Complete, after those", "200", effect, "done" if is_exact else "prevents"))
        # The client's workaround is for NooBaa alone.
        assert is_exact or endpoint.is_noobaa_with_rdma


def listed_parts(scratch, where):
    try:
        return scratch.boto.list_parts(**where).get("Parts", [])
    except ValueError:  # NooBaa lists a declined part with the size NaN.
        return []
