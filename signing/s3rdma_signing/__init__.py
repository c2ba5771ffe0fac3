"""AWS Signature Version 4 for S3: sign, presign and verify. Does no I/O."""

from ._canonical import UNSIGNED_PAYLOAD, encode_path, encode_query
from ._signer import Credentials, Signer
from ._verifier import SignatureError, Verified, verify

__all__ = [
    "UNSIGNED_PAYLOAD",
    "Credentials",
    "SignatureError",
    "Signer",
    "Verified",
    "encode_path",
    "encode_query",
    "verify",
]
