import asyncio
from urllib.parse import unquote

from s3rdma import files
from s3rdma.http import DirectTransport


class Tap:
    """Passes each request through `hook(method, target, send)`, to delay it or make it fail."""

    def __init__(self):
        self.hook = None
        self.transport = DirectTransport()
        self.transport.send = self._send

    async def _send(self, origin, method, target, *rest):
        def forward():
            return DirectTransport.send(self.transport, origin, method, target, *rest)

        return await (self.hook(method, unquote(target), forward) if self.hook else forward())

    def hold(self, wanted):
        """Keep the requests that `wanted(method, target)` picks until the gate is opened."""
        gate = Gate()

        async def hook(method, target, send):
            if wanted(method, target):
                await gate.wait()
            return await send()

        self.hook = hook
        return gate


class Gate:
    def __init__(self):
        self.arrived = 0
        self._open = asyncio.Event()

    def open(self):
        self._open.set()

    async def wait(self):
        self.arrived += 1
        async with asyncio.timeout(30):  # A test that fails never opens it.
            await self._open.wait()

    async def reached_by(self, count):
        async with asyncio.timeout(30):
            while self.arrived < count:
                await asyncio.sleep(0.001)


class Store:
    """A bucket, with shorthands."""

    def __init__(self, server, client, bucket):
        self.server, self.client, self.bucket = server, client, bucket

    def open(self, mode="rb", key="f", **options):
        return files.open(self.client, self.bucket, key, mode, **options)

    async def put(self, objects):
        for key, data in objects.items():
            await self.client.put(self.bucket, key, data)
        self.server.requests.clear()

    async def put_segments(self, pieces, key="f"):
        await self.put({f"{key}.{number}": data for number, data in enumerate(pieces)})

    async def read(self, key="f"):
        async with self.open(key=key) as file:
            return await file.read()

    async def sizes(self):
        return {entry.key: entry.size async for entry in self.client.list(self.bucket)}

    async def uploads(self):
        return [upload async for upload in self.client.list_multipart_uploads(self.bucket)]

    def requests(self, operation):
        return [request for request in self.server.requests if request.operation == operation]

    def ranges(self):
        return [request.headers["range"] for request in self.requests("GetObject")]
