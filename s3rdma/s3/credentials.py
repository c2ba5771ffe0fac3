"""Credentials, fetched and refreshed off the loop, once for all who wait."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from s3rdma._util.concurrency import SingleFlight, in_daemon_thread
from s3rdma.errors import ConfigurationError
from s3rdma.s3.headers import fits_a_header
from s3rdma_signing import Credentials

_RECHECK_SECONDS = 60.0


def find_in_chain(session: Any) -> Any:
    """What a botocore session's chain of providers gives, or None."""
    found = session.get_credentials()
    if found is None or found.method not in ("shared-credentials-file", "config-file"):
        return found
    provider = session.get_component("credential_provider").get_provider(found.method)
    return _FileCredentials(provider, found)


class _FileCredentials:
    """Read from their file each time, since other programs rotate them. botocore reads it once."""

    def __init__(self, provider: Any, first: Any) -> None:
        self._provider = provider
        self._latest = first

    def get_frozen_credentials(self) -> Any:
        from botocore.exceptions import BotoCoreError

        with suppress(BotoCoreError, OSError):  # The file is being rewritten.
            self._latest = self._provider.load() or self._latest
        return self._latest.get_frozen_credentials()


class CredentialCache:
    def __init__(self, find: Callable[[], Any]) -> None:
        self._find = find
        self._source: Any = None
        self._current: Credentials | None = None
        self._good_until = 0.0
        self._fetch = SingleFlight[Credentials]()

    def peek(self) -> Credentials | None:
        """The credentials, if they can be had with no wait."""
        return self._current if time.time() < self._good_until else None

    async def get(self) -> Credentials:
        return self.peek() or await self._fetch.join(self._refresh)

    async def renew(self, refused: Credentials | None) -> Credentials:
        """Ask the source again, unless that has been done since `refused` were given out."""
        if self._current is refused and not isinstance(self._source, Credentials):
            self._good_until = 0.0
        return await self.get()

    async def aclose(self) -> None:
        await self._fetch.cancel()

    async def _refresh(self) -> Credentials:
        fresh, self._good_until = await in_daemon_thread(self._load)
        # Signers are cached for as long as the credentials stay the same object.
        if self._current is None or fresh != self._current:
            self._current = fresh
        return self._current

    def _load(self) -> tuple[Credentials, float]:
        try:
            source = self._source = self._source or self._find()
            if source is not None and not isinstance(source, Credentials):
                frozen = source.get_frozen_credentials()
                source = Credentials(frozen.access_key, frozen.secret_key, frozen.token)
        except Exception as error:  # Providers run other programs and call other services.
            raise ConfigurationError(f"cannot get credentials: {error}") from error
        if source is None:
            raise ConfigurationError(
                "no credentials found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
                "or pass profile=, credentials= or anonymous=True"
            )
        if not fits_a_header(f"{source.access_key}{source.session_token or ''}"):
            raise ConfigurationError("the access key or session token holds a stray character")
        now = time.time()
        # botocore refreshes when asked, but tells the expiry through no public name.
        expiry = getattr(self._source, "_expiry_time", None)
        lifetime = expiry.timestamp() - now if expiry else float("inf")
        return source, now + min(_RECHECK_SECONDS, lifetime / 2)
