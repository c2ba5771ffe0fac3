"""aiohttp's response, made to agree with botocore's once that one's status or headers change."""

from typing import Any, Self

from s3rdma.s3.headers import parse_count


def is_aiohttp(raw: Any) -> bool:
    return hasattr(raw, "raw_headers")


class PatchedResponse:
    """aiobotocore 2.18 parses `raw_headers`, and a `Body` lets its reader see the rest."""

    def __init__(self, response: Any) -> None:
        self._raw = response.raw
        self._headers = response.headers
        self.status: int = response.status_code
        self.content_length = parse_count(response.headers.get("content-length"))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._raw, name)

    async def __aenter__(self) -> Self:
        await self._raw.__aenter__()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._raw.__aexit__(*exc_info)

    @property
    def raw_headers(self) -> tuple[tuple[bytes, bytes], ...]:
        return tuple((name.encode(), value.encode()) for name, value in self._headers.items())

    @property
    def headers(self) -> Any:
        return type(self._raw.headers.copy())(self._headers.items())
