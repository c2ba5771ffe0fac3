"""Faults drawn at random, for every request of the model's calls."""

import random
from collections import Counter, defaultdict

from s3rdma.server.errors import S3Error
from s3rdma.server.rdma.shm import ShmInitiator
from tests.faults import injector
from tests.faults.injector import ABORT, COUNT, GET, PART, PUT, REPORT, TOKEN, until

# The client repeats this header on every request of a call, so it can carry the call's number.
TAG = "x-amz-expected-bucket-owner"
FAULT_RATE = 0.25
FLIPPED_READ, FLIPPED_WRITE = "bit flipped in a read", "bit flipped in a write"


def flipped(data, position):
    changed = bytearray(data)
    changed[position] ^= 0x10
    return bytes(changed)


def window_of(call):
    return ShmInitiator().open(call.headers[TOKEN], call.peer[0])


def flip_read(chance):
    """In the body or in the window, wherever the data went."""

    async def fault(call):
        reply = await call.forward()
        if count := int(reply.headers.get(COUNT, 0)):
            position = chance.randrange(count)
            async with window_of(call) as window:
                await window.write(position, flipped(await window.read(position, 1), 0))
        elif reply.status < 300 and reply.body:
            reply.body = flipped(reply.body, chance.randrange(len(reply.body)))
        return reply

    return fault


def flip_write(chance):
    """The client's memory is sound, and the server receives other bytes."""

    async def fault(call):
        if not call.proposed:
            data = await call.body()
            return await call.forward(body=data and flipped(data, chance.randrange(len(data))))
        async with window_of(call) as window:
            data = await window.read(0, window.size)
        reply = await call.forward({TOKEN: None}, flipped(data, chance.randrange(len(data))))
        return reply.edit({REPORT: "200", COUNT: str(len(data))} if reply.status == 200 else {})

    return fault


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
    """The one fault that the server runs on every tagged request.

    `met` has the kinds of fault that each call has met. A read has bits flipped only if its tag is
    in `whole_reads`, since nothing can check part of an object. Only `hasty_calls` are stalled,
    since the others would wait for a minute.
    """

    def __init__(self):
        self.injected = Counter()
        self.met = defaultdict(set)
        self.whole_reads, self.hasty_calls = set(), set()
        self.known_uploads = set()
        self._attempts = {}
        self._running = Counter()

    def begin(self, tag, salt):
        """A call that is made again keeps its tag. With another `salt`, it meets other faults."""
        self._attempts[tag] = salt, Counter()

    def note(self, name, tags):
        self.injected[name] += 1
        for tag in tags:
            self.met[tag].add(name)

    @property
    def tags(self):
        """Of the calls under way."""
        return list(self._attempts)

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
            salt, attempts = self._attempts.get(tag, (None, None))
            if attempts is None:  # A probe serves other calls too, and may outlive its own.
                late = call.is_probe or call.operation == ABORT
                return await (call.forward() if late else call.hang_up())
            request = (call.is_probe, call.operation, call.number, call.headers.get("range"))
            attempts[request] += 1
            chance = random.Random(f"{salt} {request} {attempts[request]}")
            # An abort that failed every time would leave its upload open, and rightly.
            if chance.random() > FAULT_RATE or (call.operation == ABORT and attempts[request] > 1):
                return await call.forward()
            faults = self._faults(call, chance)
            weights = [4 if name in (FLIPPED_READ, FLIPPED_WRITE) else 1 for name in faults]
            [name] = chance.choices(list(faults), weights)
            self.note(name, [tag])
            return await faults[name](call)
        except S3Error:  # The client has taken back the window that was to be corrupted.
            return await call.hang_up()
        finally:
            self._running[tag] -= 1
            if not self._running[tag]:
                del self._running[tag]

    def _faults(self, call, chance):
        length = chance.randrange(1 << chance.randrange(1, 19))
        faults = {
            "500": injector.refuse(500, "InternalError"),
            "502": injector.refuse(502),
            "lost request": injector.lose_request,
            "lost reply": injector.lose_reply,
            "cut": injector.cut(length),
            "duplicate request": duplicate_request,
            "duplicate reply": duplicate_reply,
        }
        if call.headers[TAG] in self.hasty_calls:
            faults["stall"] = chance.choice([injector.stall, injector.cut(length, stalls=True)])
        if call.operation == GET and call.headers[TAG] in self.whole_reads:
            faults[FLIPPED_READ] = flip_read(chance)
        if call.operation in (PUT, PART) and not call.is_probe:
            faults[FLIPPED_WRITE] = flip_write(chance)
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
