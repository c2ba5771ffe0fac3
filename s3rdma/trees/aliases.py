"""Two keys that may be one object. Servers on a file system store `a//b` as `a/b`."""

import posixpath
import unicodedata
from collections.abc import Mapping
from contextlib import suppress

from s3rdma.client import Client
from s3rdma.errors import InvalidArgumentError, NotFoundError


async def refuse_alias(
    client: Client,
    source: tuple[str, str],
    target: tuple[str, str],
    headers: Mapping[str, str] | None = None,
) -> None:
    """Before a move, whose removal of the source would then take the only copy."""
    if source[0] != target[0] or _as_path(source[1]) != _as_path(target[1]):
        return
    with suppress(NotFoundError):
        old, new = [await client.head(*end, headers=headers) for end in (source, target)]
        if (old.etag, old.last_modified) == (new.etag, new.last_modified):
            raise InvalidArgumentError(
                f"the server may keep {source[1]!r} and {target[1]!r} as one object; "
                "move it by way of another name"
            )


def _as_path(key: str) -> str:
    return unicodedata.normalize("NFC", posixpath.normpath(f"/{key.lstrip('/')}")).casefold()
