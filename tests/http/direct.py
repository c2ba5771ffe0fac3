"""The direct transport as the client calls it, below httpx's request and response."""

from urllib.parse import urlsplit

from s3rdma.http.base import Origin, Timeouts


def send(transport, server, body=b"", headers=None, timeout=30):
    url = urlsplit(server.url)
    headers = {"host": url.netloc, "content-length": str(len(body)), **(headers or {})}
    origin = Origin(url.scheme, url.hostname, url.port)
    return transport.send(origin, "PUT", "/", headers, body, Timeouts(30, timeout, timeout))


async def fetch(transport, server, view, body=b"", **options):
    reply = await send(transport, server, body, **options)
    try:
        count = await reply.readinto(view)
        await reply.readinto(memoryview(bytearray(1)))
        return count
    finally:
        await reply.aclose()
