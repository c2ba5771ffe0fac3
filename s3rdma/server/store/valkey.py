"""The back end that servers share, in Valkey or Redis. docs/server.md describes the format.

Each step is a Lua script, which runs whole and alone. No server ever holds a lock, so one that is
killed holds up nobody.
"""

import itertools
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from valkey import Valkey, ValkeyError

from s3rdma.errors import ConfigurationError
from s3rdma.server.store.kv import Conflict, Guard, KeyValueStore, past

FORMAT_VERSION = 1
_TIMEOUT_SECONDS = 30
_VALUE = b"s3rdma:value:"
_NAMES = """
local index, value, readers, lease = 's3rdma:index', 's3rdma:value:', 's3rdma:readers:', 3600
"""

# It ends a page early where the values are large.
_SCAN = """
local page, size = {}, 0
for _, key in ipairs(redis.call('ZRANGEBYLEX', index, ARGV[1], ARGV[2], 'LIMIT', 0, ARGV[3])) do
  local found = redis.call('GET', value .. key)
  table.insert(page, {key, found})
  size = size + #found
  if size > 4194304 then return {page, 1} end
end
return {page, #page == tonumber(ARGV[3]) and 1 or 0}
"""

# Its arguments come in threes, with the checks first. A value that is being read outlives its key.
_WRITE = """
for i = 1, #ARGV, 3 do
  local step, key, given = ARGV[i], ARGV[i + 1], ARGV[i + 2]
  if step == 'equal' then
    if redis.call('GET', value .. key) ~= given then return 0 end
  elseif step == 'absent' then
    if redis.call('ZSCORE', index, key) then return 0 end
  elseif step == 'count' then
    if redis.call('ZLEXCOUNT', index, '[' .. key, '(' .. key .. '\\255') ~= tonumber(given) then
      return 0
    end
  elseif step == 'set' then
    redis.call('SET', value .. key, given)
    redis.call('ZADD', index, 0, key)
  else
    redis.call('ZREM', index, key)
    redis.call('EXPIRE', value .. key, lease * redis.call('EXISTS', readers .. key))
  end
end
return 1
"""

_HOLD = """
for _, key in ipairs(ARGV) do
  if not redis.call('ZSCORE', index, key) then return 0 end
end
for _, key in ipairs(ARGV) do
  redis.call('EXPIRE', readers .. key, lease) -- A full server lets a script go on once it writes.
  redis.call('INCR', readers .. key)
  redis.call('EXPIRE', readers .. key, lease)
end
return 1
"""

_RELEASE = """
for _, key in ipairs(ARGV) do
  if tonumber(redis.call('GET', readers .. key) or 0) > 1 then
    redis.call('DECR', readers .. key)
  else
    redis.call('DEL', readers .. key)
    if not redis.call('ZSCORE', index, key) then redis.call('DEL', value .. key) end
  end
end
"""


def without_password(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


class ValkeyStore(KeyValueStore):
    is_shared = True

    def __init__(self, url: str) -> None:
        try:
            name = without_password(url)
            self._server: Any = Valkey.from_url(
                url, socket_timeout=_TIMEOUT_SECONDS, socket_connect_timeout=_TIMEOUT_SECONDS
            )
        except ValueError:
            raise ConfigurationError("the store must be a URL such as redis://host:6379") from None
        try:
            problem = self._prepare()
        except (ValkeyError, TypeError) as error:  # The latter, for an unknown option in the URL.
            problem = str(error)
        if problem:
            self.close()
            raise ConfigurationError(f"cannot use {name}: {problem}")
        self._scan, self._write, self._hold, self._release = (
            self._server.register_script(_NAMES + script)
            for script in (_SCAN, _WRITE, _HOLD, _RELEASE)
        )

    def get(self, key: bytes) -> bytes | None:
        value: bytes | None = self._server.get(_VALUE + key)
        return value

    def scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        first, count, more = b"[" + max(prefix, start), 8, True
        while more:
            page, more = self._scan(args=[first, b"(" + past(prefix), count])
            for key, value in page:
                yield key, value
                first = b"(" + key
            count = min(count * 8, 1024)  # Most scans are dropped after a few entries.

    def snapshot(self, keys: Sequence[bytes]) -> Generator[bytes, None, None]:
        values = self._read_held(keys) if len(keys) > 1 else self._read_now(keys)
        next(values)
        return values

    def write(self, changes: Mapping[bytes, bytes | None]) -> None:
        self.write_if(Guard(), changes)

    def write_if(self, guard: Guard, changes: Mapping[bytes, bytes | None]) -> None:
        steps = (
            *(("absent", k, "") if v is None else ("equal", k, v) for k, v in guard.values.items()),
            *(("count", prefix, count) for prefix, count in guard.counts.items()),
            *(("delete", k, "") if v is None else ("set", k, v) for k, v in changes.items()),
        )
        if not self._write(args=list(itertools.chain(*steps))):
            raise Conflict

    def close(self) -> None:
        self._server.close()

    def _prepare(self) -> str | None:
        memory = self._server.info("memory")
        if memory["maxmemory"] and not memory["maxmemory_policy"].startswith(("noev", "volatile")):
            return "it would evict objects when it is full; set maxmemory-policy to noeviction"
        if not self._server.exists("s3rdma:format"):
            self._server.set("s3rdma:format", FORMAT_VERSION, nx=True)
        version = self._server.get("s3rdma:format").decode(errors="replace")
        if version != str(FORMAT_VERSION):
            return (
                f"it has format version {version}, and this release reads version "
                f"{FORMAT_VERSION}; upgrade s3rdma"
            )
        return None

    def _read_now(self, keys: Sequence[bytes]) -> Generator[bytes, None, None]:
        yield from [b"", *map(self._existing, keys)]

    def _read_held(self, keys: Sequence[bytes]) -> Generator[bytes, None, None]:
        if not self._hold(args=keys):
            raise Conflict
        try:
            yield b""
            yield from map(self._existing, keys)
        finally:
            with suppress(ValkeyError):  # The hold will expire.
                self._release(args=keys)

    def _existing(self, key: bytes) -> bytes:
        value = self.get(key)
        if value is None:
            raise Conflict
        return value
