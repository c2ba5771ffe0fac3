"""Random calls through a server that fails at random, checked against a model of the bucket.

A call that returns is exactly right. One that raises, or is cancelled, leaves the old object or
the new one, whole. The seed fixes each operation and the faults that its requests meet, though
not how concurrent operations interleave.
"""

import asyncio
import io
import random
import time
from collections import Counter
from dataclasses import dataclass, field

from s3rdma import (
    InvalidRangeError,
    NotFoundError,
    OutcomeUnknownError,
    PreconditionError,
    RdmaUnavailableError,
    S3RdmaError,
    TransportError,
)
from s3rdma.negotiation.support_cache import SupportCache
from tests.faults import injector
from tests.faults.injector import ABORT, COMPLETE, COUNT, GET, PART, until
from tests.faults.rig import context_of
from tests.support.data import KIB, MIB, noise
from tests.support.data import PART as PART_SIZE

# The client repeats this header on every request of a call, so it can carry the call's number.
TAG = "x-amz-expected-bucket-owner"
WORKERS, KEYS, FAULT_RATE, CANCEL_RATE = 6, 4, 0.25, 0.15


async def duplicate_request(call):
    await call.forward()
    return await call.forward()


async def duplicate_reply(call):
    reply = (await call.forward()).edit({"connection": "close"})
    headers = {"content-length": len(reply.body), **reply.headers}
    lines = [f"HTTP/1.1 {reply.status} ", *(f"{n}: {v}" for n, v in headers.items()), "\r\n"]
    call.write(("\r\n".join(lines).encode() + reply.body) * 2)
    await call.hang_up()


class Chaos:
    """The one fault that the server runs on every tagged request."""

    def __init__(self, seed):
        self.injected = Counter()
        self.known_uploads = set()
        self._seed = seed
        self._attempts = {}
        self._running = Counter()

    def begin(self, tag):
        self._attempts[tag] = Counter()

    async def end(self, tag):
        """From here on the call's requests are dropped. No client can recall one that it has sent,
        and one that landed later would be another write."""
        del self._attempts[tag]
        await until(lambda: not self._running[tag])

    async def __call__(self, call):
        tag = call.headers[TAG]
        self.known_uploads.add(call.query.get("uploadId"))
        self._running[tag] += 1
        try:
            attempts = self._attempts.get(tag)
            if attempts is None:  # A probe serves other calls too, and may outlive its own.
                late = call.is_probe or call.operation == ABORT
                return await (call.forward() if late else call.hang_up())
            request = (call.is_probe, call.operation, call.number, call.headers.get("range"))
            attempts[request] += 1
            chance = random.Random(f"{self._seed} {tag} {request} {attempts[request]}")
            # An abort that failed every time would leave its upload open, and rightly.
            if chance.random() > FAULT_RATE or (call.operation == ABORT and attempts[request] > 1):
                return await call.forward()
            name, fault = chance.choice(list(self._faults(call, chance).items()))
            self.injected[name] += 1
            return await fault(call)
        finally:
            self._running[tag] -= 1
            if not self._running[tag]:
                del self._running[tag]

    @staticmethod
    def _faults(call, chance):
        length = chance.randrange(1 << chance.randrange(1, 23))
        faults = {
            "500": injector.refuse(500, "InternalError"),
            "502": injector.refuse(502),
            "lost request": injector.lose_request,
            "lost reply": injector.lose_reply,
            "cut": injector.cut(length),
            "stall": chance.choice([injector.stall, injector.cut(length, stalls=True)]),
            "duplicate request": duplicate_request,
            "duplicate reply": duplicate_reply,
        }
        if call.proposed:
            faults["decline"] = injector.decline
            faults["501"] = injector.refuse(501, "NotImplemented")
            faults["wrong count"] = injector.rewrite(reply={COUNT: "1"})
        # On a PutObject these two show readers an empty object until its repair, as documented.
        if call.proposed and call.operation in (GET, PART):
            faults["unaware"] = injector.unaware
        if call.proposed and call.operation == PART:
            faults["short part"] = injector.store_short(1)
        return faults


@dataclass
class Key:
    """What a key holds (None: nothing), and what each read under way may have seen."""

    name: str
    possible: list = field(default_factory=lambda: [None])
    watchers: dict = field(default_factory=dict)
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class Model:
    def __init__(self, rig, seed, folder):
        self.chaos = Chaos(seed)
        self.outcomes = Counter()
        self.client = rig.client(read_timeout=0.25, max_concurrency=8, memory_limit=8 * PART_SIZE)
        self._rig, self._seed, self._folder = rig, seed, folder
        self._keys = [Key(f"key-{number}") for number in range(KEYS)]
        rig.faults.records = False
        rig.faults.add(self.chaos, where=lambda c: TAG in c.headers, is_probe=None, times=None)

    async def __aenter__(self):
        await self.client.__aenter__()
        # A fast clock, so that pauses end and proofs run out within the run.
        context_of(self.client).policy.support = SupportCache(lambda: 200 * time.monotonic())
        return self

    async def __aexit__(self, *exc_info):
        await self.client.aclose()

    async def run(self, numbers):
        remaining = iter(numbers)

        async def work():
            for number in remaining:
                chance = random.Random(f"{self._seed} {number}")
                step = self._write if chance.random() < 0.45 else self._read
                await step(str(number), chance.choice(self._keys), chance)

        async with asyncio.TaskGroup() as group:
            for _ in range(WORKERS):
                group.create_task(work())

    async def sweep_uploads(self):
        """How many are open that the client could have aborted, and how many whose id it was
        never told. The second kind are removed."""
        witness = self._rig.witness
        found = [upload async for upload in witness.list_multipart_uploads("bucket")]
        untold = [upload for upload in found if upload.upload_id not in self.chaos.known_uploads]
        for upload in untold:
            await witness.abort_multipart_upload(upload)
        return len(found) - len(untold), len(untold)

    async def _attempt(self, tag, call, chance):
        """The call's result or error, or None if it was cancelled."""
        self.chaos.begin(tag)
        task = asyncio.create_task(call)
        if chance.random() < CANCEL_RATE:
            for delay in chance.sample([0, 0.001, 0.004, 0.02], chance.choice([1, 2])):
                await asyncio.sleep(delay)
                task.cancel()
        await asyncio.wait([task])
        await self.chaos.end(tag)
        if task.cancelled():
            self.outcomes["cancelled"] += 1
            return None
        error = task.exception()
        self.outcomes[type(error).__name__ if error else "returned"] += 1
        if error is not None and not isinstance(error, S3RdmaError):
            raise error
        return error or task.result()

    async def _write(self, tag, key, chance):
        size = chance.choices([0, KIB, 200 * KIB, 2 * PART_SIZE + MIB], [1, 3, 12, 2])[0]
        start = chance.randrange(MIB)
        data = noise(12 * MIB)[start : start + chance.randint(size // 3, size)]
        new = None if chance.random() < 0.05 else data
        async with key.lock:
            for seen in (key.possible, *key.watchers.values()):
                seen.append(new)
            outcome = await self._attempt(tag, self._put(tag, key.name, new, chance), chance)
            try:
                actual = await self._rig.witness.get("bucket", key.name)
            except NotFoundError:
                actual = None
            allowed = [new] if outcome is True else key.possible
            assert any(actual == value for value in allowed), f"call {tag} left wrong bytes"
            assert outcome in (True, None) or _is_injected(outcome), f"call {tag}: {outcome}"
            key.possible = [actual]

    async def _put(self, tag, key, data, chance):
        client, options, path = self.client, {"headers": {TAG: tag}}, self._folder / tag
        way = chance.choice(["buffer", "file object", "path"])
        if data is None:
            await client.delete("bucket", key, **options)
            return True
        if way == "path":
            path.write_bytes(data)
            try:
                result = await client.upload_file(path, "bucket", key, **options)
            finally:
                path.unlink()
        else:
            source = data if way == "buffer" else io.BytesIO(data)
            result = await client.put("bucket", key, source, **options)
        assert result.size == result.rdma_bytes + result.http_bytes == len(data)
        return True

    async def _read(self, tag, key, chance):
        way = chance.choice(["get", "get_into", "allocate", "ranges", "stream", "file"])
        spans = [(0, 12 * MIB)]
        if way == "ranges" or (way != "file" and chance.random() < 0.4):
            count = 3 if way == "ranges" else 1
            spans = [(_any_size(chance) // 64, _any_size(chance)) for _ in range(count)]
        seen = key.watchers[tag] = list(key.possible)
        outcome = await self._attempt(tag, self._get(tag, key.name, way, spans), chance)
        del key.watchers[tag]

        objects = [value for value in seen if value is not None]
        if isinstance(outcome, list):
            right = any(outcome == [value[at : at + n] for at, n in spans] for value in objects)
        elif isinstance(outcome, NotFoundError):
            right = None in seen
        elif isinstance(outcome, InvalidRangeError):
            right = any(len(value) < max(spans)[0] for value in objects)
        elif isinstance(outcome, PreconditionError):
            right = len(seen) > 1
        elif isinstance(outcome, RdmaUnavailableError):
            right = way == "allocate"
        else:
            right = outcome is None or _is_injected(outcome)
        assert right, f"call {tag}, {way} of {spans}, gave {outcome!r:.200}"

    async def _get(self, tag, key, way, spans):
        client, where, options = self.client, ("bucket", key), {"headers": {TAG: tag}}
        offset, length = spans[0]
        if way == "ranges":
            return await client.get_ranges(*where, spans, **options)
        if way == "get":
            return [await client.get(*where, offset, length, **options)]
        if way == "stream":
            async with client.stream(*where, offset, length, **options) as chunks:
                return [b"".join([chunk async for chunk in chunks])]
        if way == "file":
            path = self._folder / tag
            try:
                await client.download_file(*where, path, **options)
                return [path.read_bytes()]
            finally:
                path.unlink(missing_ok=True)
        async with client.allocate(length) as allocated:
            view = allocated if way == "allocate" else memoryview(bytearray(length))
            result = await client.get_into(*where, view, offset, length, **options)
            return [bytes(view[: result.size])]


def _any_size(chance):
    return chance.randrange(1 << chance.randrange(8, 24))


def _is_injected(error):
    return (
        isinstance(error, TransportError | OutcomeUnknownError)
        or error.status in (500, 502)
        or (error.operation, error.code) == (COMPLETE, "NoSuchUpload")  # It ran twice.
    )
