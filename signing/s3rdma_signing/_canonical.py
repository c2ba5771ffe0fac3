"""The canonical request and its signature, shared by the signer and the verifier."""

import hashlib
import hmac
import re
from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import quote

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
TIMESTAMP_FORMAT = "%Y%m%dT%H%M%SZ"
MAX_PRESIGNED_SECONDS = 7 * 24 * 3600
_is_plain_path = re.compile(r"[A-Za-z0-9_.~/-]*").fullmatch


def encode_path(path: str) -> str:
    """Percent-encode a path once. S3 keeps dot segments and doubled slashes as they are."""
    return path if _is_plain_path(path) else quote(path, safe="/")


def encode_query(parameters: Iterable[tuple[str, str]]) -> str:
    """Encode and sort a query. The result serves both on the wire and in the signature."""
    pairs = sorted((quote(name, safe=""), quote(value, safe="")) for name, value in parameters)
    return "&".join([f"{name}={value}" for name, value in pairs])


def credential_scope(timestamp: str, region: str) -> str:
    return f"{timestamp[:8]}/{region}/s3/aws4_request"


class SigningKey:
    """HMAC-SHA256 with its two hashes keyed ahead, at half the cost of copying an `hmac.HMAC`."""

    def __init__(self, key: bytes) -> None:
        block = key.ljust(64, b"\0")
        self._inner = hashlib.sha256(bytes(byte ^ 0x36 for byte in block))
        self._outer = hashlib.sha256(bytes(byte ^ 0x5C for byte in block))

    def sign(self, message: bytes) -> str:
        inner, outer = self._inner.copy(), self._outer.copy()
        inner.update(message)
        outer.update(inner.digest())
        return outer.hexdigest()


def derive_key(secret_key: str, scope: str) -> SigningKey:
    key = f"AWS4{secret_key}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return SigningKey(key)


def canonical_request(
    method: str,
    path: str,
    query: str,
    headers: Mapping[str, str],
    signed_names: Sequence[str],
    payload_hash: str,
) -> str:
    lines = "".join([f"{name}:{' '.join(headers[name].split())}\n" for name in signed_names])
    return f"{method}\n{path}\n{query}\n{lines}\n{';'.join(signed_names)}\n{payload_hash}"


def signature(key: SigningKey, timestamp: str, scope: str, request: str) -> str:
    digest = hashlib.sha256(request.encode()).hexdigest()
    return key.sign(f"{ALGORITHM}\n{timestamp}\n{scope}\n{digest}".encode())
