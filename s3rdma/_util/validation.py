"""Checks on arguments, with messages that name the cause and the remedy."""

import operator
import re
from collections.abc import Collection, Iterable
from typing import Any

from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.models import MultipartUpload

MAX_KEY_BYTES = 1024
# Wider than AWS's rule, which old buckets and other servers (tenant:bucket) do not follow.
_BUCKET = re.compile(r"(?!\.+$)[A-Za-z0-9._:-]{1,255}")


def check_integer(name: str, value: Any, minimum: int = 0, maximum: int | None = None) -> int:
    """The value as an int; NumPy's integers are taken too."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise InvalidTypeError(f"{name} must be an integer, not {type(value).__name__}")
    number = operator.index(value)
    if number < minimum:
        raise InvalidArgumentError(f"{name} must be at least {_amount(minimum)}, not {number}")
    if maximum is not None and number > maximum:
        raise InvalidArgumentError(f"{name} must be at most {_amount(maximum)}, not {number}")
    return number


def _amount(number: int) -> str:
    return f"{number} ({number >> 20} MiB)" if number >= 1 << 20 else str(number)


def check_choice(name: str, value: object, choices: Collection[str | None]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        allowed = ", ".join(map(repr, choices))
        raise InvalidArgumentError(f"{name} must be one of {allowed}, not {value!r}")


def check_text(name: str, value: object) -> bytes:
    """The text in UTF-8."""
    if not isinstance(value, str):
        raise InvalidTypeError(f"{name} must be a str, not {type(value).__name__}")
    try:
        return value.encode()
    except UnicodeEncodeError:
        raise InvalidArgumentError(f"{name} {value!r} is not valid Unicode") from None


def check_bucket(bucket: str) -> None:
    check_text("bucket", bucket)
    if bucket.startswith("arn:") and bucket.count(":") >= 5:
        raise InvalidArgumentError(
            f"{bucket!r} is an ARN, which s3rdma does not take; for an access point, pass its "
            "alias, which ends in -s3alias"
        )
    if not _BUCKET.fullmatch(bucket):
        raise InvalidArgumentError(
            f"{bucket!r} is not a bucket name; pass the name alone, with no s3:// and no path"
        )


def check_key(key: str) -> None:
    # An empty key would turn an object's request into its bucket's: delete into delete_bucket.
    if not 0 < len(check_text("key", key)) <= MAX_KEY_BYTES:
        raise InvalidArgumentError(f"a key must be 1 to {MAX_KEY_BYTES} bytes long in UTF-8")


def check_keys(keys: Iterable[str]) -> list[str]:
    # A str is an iterable too, of keys one letter long.
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        raise InvalidTypeError(f"keys must be a list of keys, not {type(keys).__name__}")
    listed = list(keys)
    for key in listed:
        check_key(key)
    return listed


def check_ranges(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    try:
        pairs = [(offset, length) for offset, length in ranges]
    except (TypeError, ValueError):
        raise InvalidTypeError("ranges must be a list of (offset, length) pairs") from None
    return [(check_integer("offset", at), check_integer("length", count)) for at, count in pairs]


def check_upload(upload: object) -> None:
    if not isinstance(upload, MultipartUpload):
        raise InvalidTypeError(f"upload must be a MultipartUpload, not {type(upload).__name__}")
    # With no id, a part would be a whole PUT, and an abort would delete the object.
    if not check_text("upload_id", upload.upload_id):
        raise InvalidArgumentError("the upload has an empty upload_id")


def check_callback(name: str, value: object) -> None:
    if value is not None and not callable(value):
        raise InvalidTypeError(f"{name} must be callable, not {type(value).__name__}")
