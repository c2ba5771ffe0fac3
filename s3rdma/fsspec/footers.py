"""Opening a Parquet file with the request that reads its footer, in place of a HEAD.

pyarrow asks `isfile`, opens the file, and reads its last 64 KiB. What `isfile` saw says where those
are. It is only a guess at which request to send: the server still says what the file is now.
"""

from s3rdma.fsspec.info import Info

FOOTER_BYTES = 64 << 10
_REMEMBERED = 256


class FooterHints:
    """For the client's loop alone."""

    def __init__(self) -> None:
        self._seen: dict[str, Info] = {}

    def note(self, info: Info) -> None:
        if info["name"].endswith(".parquet") and info["size"] and info["ETag"]:
            if len(self._seen) >= _REMEMBERED:
                del self._seen[next(iter(self._seen))]
            self._seen[info["name"]] = info

    def take(self, path: str) -> Info | None:
        return self._seen.pop(path, None)
