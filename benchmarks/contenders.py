"""Each client behind the same three calls. All sign their requests, and none sums or hashes a
payload unless a case asks for it. The imports are local so that memory is each client's own."""

import asyncio
import io
import mmap
import socket
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from typing import Any
from urllib.parse import urlsplit

from s3rdma_signing import Credentials

CREDENTIALS = Credentials("s3rdma", "s3rdma-secret")
REGION = "us-east-1"
MIB = 1 << 20


def page_aligned(size: int) -> memoryview:
    """On some processors the kernel copies far more slowly into a bytearray, on loopback only."""
    return memoryview(mmap.mmap(-1, size, access=mmap.ACCESS_COPY))


class Contender:
    """`ranges` is how many equal ranges `get_into` reads at once, where that is a choice.

    The option `verify` is the path of the CA's certificate, for TLS.
    """

    def __init__(self, url: str, in_flight: int, ranges: int = 1, **options: Any) -> None:
        self.url, self.in_flight, self.ranges, self.options = url, in_flight, ranges, options
        self.verify = options.pop("verify", None)

    async def start(self, stack: AsyncExitStack) -> None:
        raise NotImplementedError

    async def new_buffer(self, stack: AsyncExitStack, size: int) -> memoryview:
        return page_aligned(size)

    def spans(self, view: memoryview) -> list[tuple[int, memoryview]]:
        step = len(view) // self.ranges
        return [(start, view[start : start + step]) for start in range(0, len(view), step)]


class S3Rdma(Contender):
    async def start(self, stack: AsyncExitStack) -> None:
        import s3rdma

        options = {"checksum": None, "max_concurrency": max(self.in_flight, 16), **self.options}
        client = s3rdma.Client(
            self.url, credentials=CREDENTIALS, region=REGION, verify=self.verify, **options
        )
        self.client = await stack.enter_async_context(client)
        self.get, self.get_into, self.put = client.get, client.get_into, client.put

    async def new_buffer(self, stack: AsyncExitStack, size: int) -> memoryview:
        if self.options.get("rdma") == "shm":
            return await stack.enter_async_context(self.client.allocate(size))
        return await super().new_buffer(stack, size)


class Obstore(Contender):
    async def start(self, stack: AsyncExitStack) -> None:
        from obstore.store import S3Store

        trust = {"root_certificate": self.verify.read_text()} if self.verify else {}
        self.stores = {
            bucket: S3Store(
                bucket,
                endpoint=self.url,
                region=REGION,
                access_key_id=CREDENTIALS.access_key,
                secret_access_key=CREDENTIALS.secret_key,
                unsigned_payload=True,
                client_options={"allow_http": True, **trust, **self.options},
            )
            for bucket in ("bench", "sink")
        }

    async def get(self, bucket: str, key: str) -> Any:
        return await (await self.stores[bucket].get_async(key)).buffer_async()

    async def get_range(self, bucket: str, key: str, size: int) -> Any:
        return await self.stores[bucket].get_range_async(key, start=0, end=size)

    async def get_into(self, bucket: str, key: str, view: memoryview) -> None:
        async def fill(start: int, room: memoryview) -> None:
            span = {"range": (start, start + len(room))}
            reply, at = await self.stores[bucket].get_async(key, options=span), 0
            async for chunk in reply.stream(min_chunk_size=MIB):
                room[at : at + len(chunk)] = chunk
                at += len(chunk)

        await asyncio.gather(*(fill(*span) for span in self.spans(view)))

    async def put(self, bucket: str, key: str, data: bytes) -> None:
        await self.stores[bucket].put_async(key, data, use_multipart=False)


class Crt(Contender):
    async def start(self, stack: AsyncExitStack) -> None:
        from awscrt import auth, http, s3
        from awscrt import io as crt_io

        self.http, self.s3 = http, s3
        loops = crt_io.EventLoopGroup(1)
        keys = auth.AwsCredentialsProvider.new_static(
            CREDENTIALS.access_key, CREDENTIALS.secret_key
        )
        tls = None
        if self.verify:
            trust = crt_io.TlsContextOptions()
            trust.override_default_trust_store_from_path(ca_filepath=str(self.verify))
            tls = crt_io.ClientTlsContext(trust).new_connection_options()
        self.client = s3.S3Client(
            bootstrap=crt_io.ClientBootstrap(loops, crt_io.DefaultHostResolver(loops)),
            region=REGION,
            tls_mode=s3.S3RequestTlsMode.ENABLED if tls else s3.S3RequestTlsMode.DISABLED,
            tls_connection_options=tls,
            signing_config=s3.create_default_s3_signing_config(
                region=REGION, credential_provider=keys
            ),
            part_size=self.options.get("part_size", 8 * MIB),
            throughput_target_gbps=25,
        )

    def _send(self, method: str, path: str, body: bytes = b"", **options: Any) -> Awaitable[None]:
        headers = self.http.HttpHeaders([("Host", urlsplit(self.url).netloc)])
        if body:
            headers.add("Content-Length", str(len(body)))
        request = self.http.HttpRequest(method, path, headers, io.BytesIO(body) if body else None)
        sent = self.client.make_request(request=request, **options)
        return asyncio.wrap_future(sent.finished_future)

    async def get(self, bucket: str, key: str) -> bytes:
        chunks: list[bytes] = []
        await self._send(
            "GET",
            f"/{bucket}/{key}",
            type=self.s3.S3RequestType.DEFAULT,
            operation_name="GetObject",
            on_body=lambda chunk, **_: chunks.append(chunk),
        )
        return b"".join(chunks)

    async def get_into(self, bucket: str, key: str, view: memoryview) -> None:
        def keep(chunk: bytes, offset: int, **_: object) -> None:
            view[offset : offset + len(chunk)] = chunk

        await self._send(
            "GET", f"/{bucket}/{key}", type=self.s3.S3RequestType.GET_OBJECT, on_body=keep
        )

    async def put(self, bucket: str, key: str, data: bytes) -> None:
        kind = self.s3.S3RequestType.DEFAULT
        await self._send("PUT", f"/{bucket}/{key}", data, type=kind, operation_name="PutObject")


def _boto_arguments(contender: Contender, config: Callable[..., Any]) -> dict[str, Any]:
    return {
        "endpoint_url": contender.url,
        "verify": contender.verify and str(contender.verify),
        "region_name": REGION,
        "aws_access_key_id": CREDENTIALS.access_key,
        "aws_secret_access_key": CREDENTIALS.secret_key,
        "config": config(
            max_pool_connections=max(contender.in_flight, 16),
            parameter_validation=False,
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
            s3={"payload_signing_enabled": False},
        ),
    }


class Aiobotocore(Contender):
    async def start(self, stack: AsyncExitStack) -> None:
        from aiobotocore.config import AioConfig
        from aiobotocore.session import get_session

        arguments = _boto_arguments(self, AioConfig)
        self.client = await stack.enter_async_context(
            get_session().create_client("s3", **arguments)
        )

    async def get(self, bucket: str, key: str) -> bytes:
        return await (await self.client.get_object(Bucket=bucket, Key=key))["Body"].read()

    async def get_into(self, bucket: str, key: str, view: memoryview) -> None:
        async def fill(start: int, room: memoryview) -> None:
            span, at = f"bytes={start}-{start + len(room) - 1}", 0
            body = (await self.client.get_object(Bucket=bucket, Key=key, Range=span))["Body"]
            while chunk := await body.read(MIB):
                room[at : at + len(chunk)] = chunk
                at += len(chunk)

        await asyncio.gather(*(fill(*span) for span in self.spans(view)))

    async def put(self, bucket: str, key: str, data: bytes) -> None:
        await self.client.put_object(Bucket=bucket, Key=key, Body=data)


class Boto3(Contender):
    """Its calls block, so they run in threads. With options, it is accelerated."""

    async def start(self, stack: AsyncExitStack) -> None:
        import boto3
        from botocore.config import Config

        self.client = boto3.client("s3", **_boto_arguments(self, Config))
        if self.options:
            from s3rdma.boto import accelerate

            accelerate(self.client, **self.options)

    def get(self, bucket: str, key: str) -> bytes:
        return self.client.get_object(Bucket=bucket, Key=key)["Body"].read()

    def get_into(self, bucket: str, key: str, view: memoryview) -> None:
        def fill(start: int, room: memoryview) -> None:
            span, at = f"bytes={start}-{start + len(room) - 1}", 0
            body = self.client.get_object(Bucket=bucket, Key=key, Range=span)["Body"]
            while chunk := body.read(MIB):
                room[at : at + len(chunk)] = chunk
                at += len(chunk)

        with ThreadPoolExecutor(8 if self.ranges > 16 else self.ranges) as threads:
            list(threads.map(lambda span: fill(*span), self.spans(view)))

    def put(self, bucket: str, key: str, data: bytes) -> None:
        self.client.put_object(Bucket=bucket, Key=key, Body=data)


class Floor(Contender):
    """One unsigned request on a blocking socket, and `recv_into` until the buffer is full."""

    async def start(self, stack: AsyncExitStack) -> None:
        address = urlsplit(self.url)
        self.socket = stack.enter_context(
            socket.create_connection((address.hostname, address.port))
        )

    def get_into(self, bucket: str, key: str, view: memoryview) -> None:
        self.socket.sendall(f"GET /{bucket}/{key} HTTP/1.1\r\nHost: bench\r\n\r\n".encode())
        head = b""
        while b"\r\n\r\n" not in head:
            head += self.socket.recv(4096)
        early = head.partition(b"\r\n\r\n")[2]
        view[: len(early)], at = early, len(early)
        while at < len(view):
            at += self.socket.recv_into(view[at:])
