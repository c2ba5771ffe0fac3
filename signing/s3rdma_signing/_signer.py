"""Signing requests, in headers or in the query."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from ._canonical import (
    ALGORITHM,
    MAX_PRESIGNED_SECONDS,
    TIMESTAMP_FORMAT,
    UNSIGNED_PAYLOAD,
    SigningKey,
    canonical_request,
    credential_scope,
    derive_key,
    encode_query,
    signature,
)

# Proxies may rewrite these, which would break a signature that covered them.
_NEVER_SIGNED = frozenset(
    {
        "baggage",
        "connection",
        "expect",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authorization",
        "te",
        "traceparent",
        "tracestate",
        "trailer",
        "transfer-encoding",
        "upgrade",
        "user-agent",
        "x-amzn-trace-id",
    }
)


@lru_cache(maxsize=256)
def _names_to_sign(*names: str) -> tuple[str, ...]:
    return tuple(sorted(set(names) - _NEVER_SIGNED))


@dataclass(frozen=True, slots=True)
class Credentials:
    """An access key with its secret, and a session token if they are temporary."""

    access_key: str
    secret_key: str = field(repr=False)
    session_token: str | None = field(default=None, repr=False)


class Signer:
    """Signs for one identity in one region. The signing key is derived once a day.

    Paths come from `encode_path`. Header names are lower-case, and include `host`.
    """

    def __init__(self, credentials: Credentials, region: str) -> None:
        self.credentials = credentials
        self.region = region
        # One tuple, replaced whole, so that threads never see half of an update.
        self._cached: tuple[int, str, str, SigningKey | None] = (-1, "", "", None)

    def sign(
        self,
        method: str,
        path: str,
        query: str,
        headers: dict[str, str],
        *,
        now: float,
        payload_hash: str = UNSIGNED_PAYLOAD,
    ) -> None:
        """Add the date, payload hash, session token and authorization to `headers`.

        `query` comes from `encode_query`, and `now` is a Unix time.
        """
        timestamp, scope, key = self._at(now)
        headers.pop("authorization", None)
        headers["x-amz-date"] = timestamp
        headers["x-amz-content-sha256"] = payload_hash
        if self.credentials.session_token:
            headers["x-amz-security-token"] = self.credentials.session_token
        else:
            headers.pop("x-amz-security-token", None)  # Left by an earlier signing.
        names = _names_to_sign(*headers)
        request = canonical_request(method, path, query, headers, names, payload_hash)
        headers["authorization"] = (
            f"{ALGORITHM} Credential={self.credentials.access_key}/{scope}, "
            f"SignedHeaders={';'.join(names)}, "
            f"Signature={signature(key, timestamp, scope, request)}"
        )

    def presign(
        self,
        method: str,
        path: str,
        parameters: Iterable[tuple[str, str]],
        headers: Mapping[str, str],
        *,
        now: float,
        expires_in: int,
    ) -> str:
        """Return the query of a URL that works for `expires_in` seconds, at most 7 days."""
        if not 1 <= expires_in <= MAX_PRESIGNED_SECONDS:
            raise ValueError(
                f"expires_in must be 1 to {MAX_PRESIGNED_SECONDS} seconds, not {expires_in}"
            )
        timestamp, scope, key = self._at(now)
        names = _names_to_sign(*headers)
        authentication = {
            "X-Amz-Algorithm": ALGORITHM,
            "X-Amz-Credential": f"{self.credentials.access_key}/{scope}",
            "X-Amz-Date": timestamp,
            "X-Amz-Expires": str(expires_in),
            "X-Amz-SignedHeaders": ";".join(names),
        }
        if self.credentials.session_token:
            authentication["X-Amz-Security-Token"] = self.credentials.session_token
        query = encode_query([*parameters, *authentication.items()])
        request = canonical_request(method, path, query, headers, names, UNSIGNED_PAYLOAD)
        return f"{query}&X-Amz-Signature={signature(key, timestamp, scope, request)}"

    def _at(self, now: float) -> tuple[str, str, SigningKey]:
        second, timestamp, scope, key = self._cached
        if key is None or int(now) != second:
            timestamp = time.strftime(TIMESTAMP_FORMAT, time.gmtime(now))
            if key is None or not scope.startswith(timestamp[:8]):
                scope = credential_scope(timestamp, self.region)
                key = derive_key(self.credentials.secret_key, scope)
            self._cached = (int(now), timestamp, scope, key)
        return timestamp, scope, key
