"""The canonical request and its signature, shared by the signer and the verifier."""

import hashlib
import hmac
from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import quote

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
TIMESTAMP_FORMAT = "%Y%m%dT%H%M%SZ"
MAX_PRESIGNED_SECONDS = 7 * 24 * 3600


def encode_path(path: str) -> str:
    """Percent-encode a path once. S3 keeps dot segments and doubled slashes as they are."""
    return quote(path, safe="/")


def encode_query(parameters: Iterable[tuple[str, str]]) -> str:
    """Encode and sort a query. The result serves both on the wire and in the signature."""
    pairs = sorted((quote(name, safe=""), quote(value, safe="")) for name, value in parameters)
    return "&".join([f"{name}={value}" for name, value in pairs])


def credential_scope(timestamp: str, region: str) -> str:
    return f"{timestamp[:8]}/{region}/s3/aws4_request"


def derive_key(secret_key: str, scope: str) -> hmac.HMAC:
    """Already keyed, since a copy costs a third of what keying does."""
    key = f"AWS4{secret_key}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return hmac.new(key, digestmod="sha256")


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


def signature(key: hmac.HMAC, timestamp: str, scope: str, request: str) -> str:
    digest = hashlib.sha256(request.encode()).hexdigest()
    mac = key.copy()
    mac.update(f"{ALGORITHM}\n{timestamp}\n{scope}\n{digest}".encode())
    return mac.hexdigest()
