"""Random calls through a server that fails at random, checked against a model of the bucket.

A call that returns is exactly right. One that raises, or is cancelled, leaves the old object or
the new one, whole. The seed fixes each operation and the faults that its requests meet, though
not how concurrent operations interleave.
"""

import asyncio
import io
import os
import random
import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from s3rdma import (
    IntegrityError,
    InvalidRangeError,
    NotFoundError,
    OutcomeUnknownError,
    PreconditionError,
    RdmaUnavailableError,
    S3RdmaError,
    TransportError,
)
from s3rdma.negotiation.support_cache import SupportCache
from tests.faults.chaos import FLIPPED_READ, FLIPPED_WRITE, TAG, Chaos, flipped
from tests.faults.injector import COMPLETE, until
from tests.faults.restartable import PART_SIZE
from tests.faults.rig import context_of
from tests.support.data import KIB, MIB, noise

WORKERS, KEYS, CANCEL_RATE = 6, 4, 0.15
LARGE = 2 * PART_SIZE + 50 * KIB
WHOLE = [(0, MIB)]
# A restart lasts several times as long as five attempts do, so only `retry_timeout` outlasts it.
RESTART_EVERY, RESTART_SECONDS = 200, 0.15
MOST_RESUMES = 30
RESTART, DECAY = "restart", "bit flipped in the store"
RESUMED_UPLOAD, RESUMED_DOWNLOAD = "resumed upload", "resumed download"


class Interruption(Exception):
    """What a progress callback raises, to end a call half way."""


@dataclass
class Key:
    """What a key holds (None: nothing), and what each read under way may have seen."""

    name: str
    possible: list = field(default_factory=lambda: [None])
    watchers: dict = field(default_factory=dict)
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    is_decaying: bool = False

    def may_become(self, value):
        for seen in (self.possible, *self.watchers.values()):
            seen.append(value)

    @contextmanager
    def watched(self, tag):
        self.watchers[tag] = list(self.possible)
        try:
            yield self.watchers[tag]
        finally:
            del self.watchers[tag]


class Model:
    """It needs a `restartable_rig`. Half of the calls are made by a hasty client, which gives up
    after three attempts, and half by a patient one, which has the default retries and sizes.

    `outcomes` counts how calls ended, and `by_fault` does so for those that met each kind of fault.
    `kept` counts the bytes that resumed calls did not have to move again.
    """

    def __init__(self, rig, seed, folder):
        self.chaos = Chaos()
        self.outcomes, self.by_fault, self.kept = Counter(), defaultdict(Counter), Counter()
        options = {"max_concurrency": 8, "memory_limit": 8 * PART_SIZE}
        self._hasty = rig.client(**options, part_size=PART_SIZE, read_timeout=0.25)
        self._patient = rig.client(**options, part_size=None, max_attempts=None, retry_timeout=600)
        self.clients = self._hasty, self._patient
        self._rig, self._seed, self._folder = rig, seed, folder
        self._keys = [Key(f"key-{number}") for number in range(KEYS)]
        self._restarts_due = 0
        self._is_down = False
        rig.faults.records = False
        rig.faults.add(self.chaos, where=lambda c: TAG in c.headers, is_probe=None, times=None)

    async def __aenter__(self):
        for client in self.clients:
            await client.list_buckets()  # Only a server that has answered is waited for.
            # A fast clock, so that pauses end and proofs run out within the run.
            context_of(client).policy.support = SupportCache(lambda: 200 * time.monotonic())
        await self._rig.witness.list_buckets()
        return self

    async def __aexit__(self, *exc_info):
        for client in self.clients:
            await client.aclose()

    async def run(self, numbers):
        remaining = iter(numbers)
        steps = {
            self._write: 42,
            self._read: 49,
            self._read_decayed: 4,
            self._resume_upload: 2,
            self._resume_download: 3,
        }

        async def work():
            for number in remaining:
                chance = random.Random(f"{self._seed} {number}")
                if number % RESTART_EVERY == RESTART_EVERY // 2:
                    await self._restart(chance)
                [step] = chance.choices(list(steps), list(steps.values()))
                await step(str(number), chance.choice(self._keys), chance)
                self.chaos.met.pop(str(number), None)
                self.chaos.whole_reads.discard(str(number))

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

    def files_left(self):
        return [path for path in self._folder.rglob("*") if path.is_file()]

    async def _restart(self, chance):
        """Among patient calls only: a hasty one could not abort its upload, and rightly."""
        self._restarts_due += 1
        await until(lambda: not self.chaos.hasty_calls)
        await asyncio.sleep(chance.uniform(0, 0.02))
        self.chaos.note(RESTART, self.chaos.tags)
        self._is_down = True
        await self._rig.server.restart(RESTART_SECONDS)
        self._is_down = False
        self._restarts_due -= 1

    async def _attempt(self, tag, call, chance):
        """The result or error of `call(client)`, or None if it was cancelled or interrupted."""
        is_hasty = int(tag) % 2 and not self._restarts_due
        if is_hasty:
            self.chaos.hasty_calls.add(tag)
        if self._is_down:
            self.chaos.met[tag].add(RESTART)
        self.chaos.begin(tag, salt=chance.random())
        task = asyncio.create_task(call(self._hasty if is_hasty else self._patient))
        if chance.random() < CANCEL_RATE:
            for delay in chance.sample([0, 0.001, 0.004, 0.02], chance.choice([1, 2])):
                await asyncio.sleep(delay)
                task.cancel()
        await asyncio.wait([task])
        await self.chaos.end(tag)
        self.chaos.hasty_calls.discard(tag)
        if task.cancelled() or isinstance(error := task.exception(), Interruption):
            self._count(tag, "cancelled")
            return None
        self._count(tag, type(error).__name__ if error else "returned")
        gave_up = isinstance(error, TransportError) and not is_hasty
        if error is not None and (gave_up or not isinstance(error, S3RdmaError)):
            raise error
        return error or task.result()

    def _count(self, tag, outcome):
        self.outcomes[outcome] += 1
        for name in self.chaos.met[tag]:
            self.by_fault[name][outcome] += 1

    async def _write(self, tag, key, chance):
        size = chance.choices([0, KIB, 30 * KIB, LARGE], [1, 3, 12, 2])[0]
        data = _any_data(chance, chance.randint(size // 3, size))
        new = None if chance.random() < 0.05 else data
        way = chance.choice(["buffer", "file object", "path"])
        async with key.lock:
            await self._change(tag, key, new, partial(self._put, tag, key.name, new, way), chance)

    async def _change(self, tag, key, new, call, chance):
        """Whether the call returned."""
        key.may_become(new)
        outcome = await self._attempt(tag, call, chance)
        try:
            actual = await self._rig.witness.get("bucket", key.name)
        except NotFoundError:
            actual = None
        allowed = [new] if outcome is True else key.possible
        assert any(actual == value for value in allowed), f"call {tag} left wrong bytes"
        assert outcome in (True, None) or self._is_injected(tag, outcome), f"call {tag}: {outcome}"
        key.possible = [actual]
        return outcome is True

    async def _put(self, tag, key, data, way, client):
        options, path = {"headers": {TAG: tag}}, self._folder / tag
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

    async def _resume_upload(self, tag, key, chance):
        """Interrupted, and made again until it returns. The file may be changed by stealth."""
        path, data = self._folder / tag, _any_data(chance, LARGE)
        path.write_bytes(data)

        async def upload(progress, client):
            options = {"headers": {TAG: tag}, "progress": progress, "resume": True}
            result = await client.upload_file(path, "bucket", key.name, **options)
            assert result.size == LARGE
            self.kept[RESUMED_UPLOAD] += max(LARGE - result.rdma_bytes - result.http_bytes, 0)
            return True

        async with key.lock:
            for progress in self._resumptions(tag, RESUMED_UPLOAD):
                if await self._change(tag, key, data, partial(upload, progress), chance):
                    break
                if chance.random() < 0.3:
                    data = _flip_in_file(path, chance)
        path.unlink()

    async def _resume_download(self, tag, _, chance):
        """The same. Meanwhile the object may be replaced, or the partial file may decay."""
        key = max(self._keys, key=lambda key: len(key.possible[0] or b""))
        folder = self._folder / tag
        folder.mkdir()
        path = folder / "file"

        async def download(progress, client):
            options = {"headers": {TAG: tag}, "progress": progress, "resume": True}
            result = await client.download_file("bucket", key.name, path, **options)
            self.kept[RESUMED_DOWNLOAD] += result.size - result.rdma_bytes - result.http_bytes
            return [path.read_bytes()]

        await until(lambda: not key.is_decaying)
        self.chaos.whole_reads.add(tag)
        with key.watched(tag) as seen:
            for progress in self._resumptions(tag, RESUMED_DOWNLOAD):
                before = set(folder.iterdir())
                outcome = await self._attempt(tag, partial(download, progress), chance)
                self._check_read(tag, "resume", WHOLE, seen, outcome)
                if path.exists() or not (outcome is None or self._is_injected(tag, outcome)):
                    break
                assert before <= set(folder.iterdir()), f"call {tag} threw away what it had"
                for partial_file in folder.iterdir():
                    if partial_file.stat().st_size and chance.random() < 0.2:
                        _flip_in_file(partial_file, chance)
        path.unlink(missing_ok=True)
        folder.rmdir()

    def _resumptions(self, tag, name):
        """Each call's progress callback. The first one interrupts its call."""
        pieces = count(1)

        def interrupt(_):
            if next(pieces) == 2:
                raise Interruption

        yield interrupt
        for _ in range(MOST_RESUMES):
            self.chaos.note(name, [tag])
            yield None
        raise AssertionError(f"call {tag} never got to its end")

    async def _read_decayed(self, tag, key, chance):
        """It has the key to itself, since a read of part of the object would not notice."""
        way = chance.choice(["get", "get_into", "allocate", "stream", "file"])
        async with key.lock:
            if not (data := key.possible[0]):
                return
            key.is_decaying = True
            await until(lambda: not key.watchers)
            flip = partial(self._rig.server.flip_stored_bit, key.name, chance.randrange(len(data)))
            await flip()
            self.chaos.note(DECAY, [tag])
            read = partial(self._get, tag, key.name, way, WHOLE)
            outcome = await self._attempt(tag, read, chance)
            assert not isinstance(outcome, list), f"call {tag}, {way}, overlooked a flipped bit"
            self._check_read(tag, way, WHOLE, [data], outcome)
            await flip()
            key.is_decaying = False

    async def _read(self, tag, key, chance):
        way, spans = chance.choice(["get", "get_into", "allocate", "ranges", "stream", "file"]), []
        if way == "ranges" or (way != "file" and chance.random() < 0.4):
            for _ in range(3 if way == "ranges" else 1):
                spans.append((_any_size(chance) // 64, _any_size(chance)))
        else:
            spans = WHOLE
            self.chaos.whole_reads.add(tag)
        await until(lambda: not key.is_decaying)
        with key.watched(tag) as seen:
            read = partial(self._get, tag, key.name, way, spans)
            outcome = await self._attempt(tag, read, chance)
        self._check_read(tag, way, spans, seen, outcome)

    def _check_read(self, tag, way, spans, seen, outcome):
        objects = [value for value in seen if value is not None]
        if isinstance(outcome, list):
            right = any(outcome == [value[at : at + n] for at, n in spans] for value in objects)
        elif isinstance(outcome, IntegrityError):
            right = bool(self.chaos.met[tag] & {FLIPPED_READ, DECAY})
        elif isinstance(outcome, NotFoundError):
            right = None in seen
        elif isinstance(outcome, InvalidRangeError):
            right = any(len(value) < max(spans)[0] for value in objects)
        elif isinstance(outcome, PreconditionError):
            right = len(seen) > 1
        elif isinstance(outcome, RdmaUnavailableError):
            right = way == "allocate"
        else:
            right = outcome is None or self._is_injected(tag, outcome)
        met = f"{len(seen)} versions and {self.chaos.met[tag]}"
        assert right, f"call {tag}, {way} of {spans}, met {met}, and gave {outcome!r:.200}"

    async def _get(self, tag, key, way, spans, client):
        where, options = ("bucket", key), {"headers": {TAG: tag}}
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

    def _is_injected(self, tag, error):
        is_refused_data = error.code in ("BadDigest", "XAmzContentSHA256Mismatch")
        return (
            isinstance(error, TransportError | OutcomeUnknownError)
            or error.status in (500, 502)
            or (error.operation, error.code) == (COMPLETE, "NoSuchUpload")  # It ran twice.
            or (is_refused_data and FLIPPED_WRITE in self.chaos.met[tag])
        )


def _any_size(chance):
    return chance.randrange(1 << chance.randrange(8, 20))


def _any_data(chance, size):
    start = chance.randrange(MIB)
    return noise(2 * MIB)[start : start + size]


def _flip_in_file(path, chance):
    """Its size and times stay. Returns what it then holds."""
    status = path.stat()
    data = flipped(path.read_bytes(), chance.randrange(status.st_size))
    path.write_bytes(data)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    return data
