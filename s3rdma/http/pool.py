"""Idle connections. Every operation takes constant time."""

import time
from functools import partial

from s3rdma.http.channel import Channel

# Under the 20 s after which S3 closes an idle connection; firewalls forget old ones silently.
_MAX_IDLE_SECONDS = 15.0


class IdlePool:
    """The idle channels to one origin. The newest is reused first."""

    def __init__(self) -> None:
        self._idle_since: dict[Channel, float] = {}
        self._closed = False

    def take(self) -> Channel | None:
        if not self._idle_since:
            return None
        channel, since = self._idle_since.popitem()
        if time.monotonic() - since > _MAX_IDLE_SECONDS:
            channel.abort()
            self._drop_all()  # The others are older still.
            return None
        channel.on_activity = None
        return channel

    def put(self, channel: Channel) -> None:
        if self._closed:
            channel.abort()
            return
        self._idle_since[channel] = time.monotonic()
        # Whatever an idle connection receives, be it a close or a 408, ends it.
        channel.on_activity = partial(self._drop, channel)
        channel.resume_reading()

    def close(self) -> None:
        self._closed = True
        self._drop_all()

    def _drop_all(self) -> None:
        for channel in list(self._idle_since):
            self._drop(channel)

    def _drop(self, channel: Channel) -> None:
        del self._idle_since[channel]
        channel.abort()
