"""Remembering the parts that were proposed, so as to check them before their upload completes."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from s3rdma.boto.call import Call, Result
from s3rdma.boto.errands import Errands
from s3rdma.errors import IntegrityError, ResponseError, TransportError
from s3rdma.models import MultipartUpload
from s3rdma.rdma.negotiation import wrong_parts
from s3rdma.s3 import multipart
from s3rdma.s3.headers import parse_count, same_etag
from s3rdma.transfer.parts import wrong_parts_error

logger = logging.getLogger("s3rdma")


class _Part(NamedTuple):
    size: int
    etag: str | None
    proposed: bool


@dataclass(slots=True)
class _Upload:
    parts: dict[int, _Part] = field(default_factory=dict)
    spoilt: bool = False  # A check has failed, so its parts go over HTTP from now on.


class Uploads:
    """Threads may share it: each step is one operation on a dict."""

    def __init__(self) -> None:
        self._open: dict[tuple[str, str, str], _Upload] = {}
        self._latest_creation: dict[str, Mapping[str, str]] = {}

    def creation_headers(self, call: Call) -> Mapping[str, str]:
        """What a probe's upload is created with. A part's own headers would not meet a policy."""
        if call.operation == "PutObject":
            return call.headers
        return self._latest_creation.get(call.bucket, {})

    def is_spoilt(self, call: Call) -> bool:
        upload = self._open.get(_name(call))
        return upload is not None and upload.spoilt

    def note_part(self, call: Call, reply: Mapping[str, Any], size: int, *, proposed: bool) -> None:
        upload = self._open.setdefault(_name(call), _Upload())
        upload.parts[int(call.arguments["PartNumber"])] = _Part(size, reply.get("ETag"), proposed)

    async def create(self, call: Call) -> Result:
        self._latest_creation[call.bucket] = {
            name: value for name, value in call.headers.items() if "-customer-" not in name
        }
        return await call.over_http()

    async def abort(self, call: Call) -> Result:
        return self._forget_if_over(call, await call.over_http())

    async def complete(self, call: Call) -> Result:
        upload = self._open.get(_name(call), _Upload())
        named = call.arguments.get("MultipartUpload", {}).get("Parts", [])
        ours = {
            number: part
            for entry in named
            if (part := upload.parts.get(number := int(entry.get("PartNumber", 0))))
            and same_etag(part.etag, entry.get("ETag"))  # Or someone has replaced it.
        }
        sent = {number: part.size for number, part in ours.items() if part.size}
        proposed = any(part.proposed for part in ours.values())
        checked = not proposed or await _check_parts(call, upload, sent)
        result = self._forget_if_over(call, await call.over_http())
        if not checked and result[0].status_code < 300:
            await _check_size(call, result[1], sum(sent.values()), exact=len(sent) == len(named))
        return result

    def _forget_if_over(self, call: Call, result: Result) -> Result:
        if result[0].status_code < 300 or result[0].status_code == 404:
            self._open.pop(_name(call), None)
        return result


def _name(call: Call) -> tuple[str, str, str]:
    return call.bucket, call.key, call.arguments.get("UploadId", "")


async def _check_parts(call: Call, upload: _Upload, sent: Mapping[int, int]) -> bool:
    """False if the parts cannot be listed."""
    named = MultipartUpload(bucket=call.bucket, key=call.key, upload_id=call.arguments["UploadId"])
    try:
        listed = await multipart.list_parts(Errands(call, call.headers).session, named, {})
    except ResponseError:
        return False  # If the upload is gone, completing it fails as it would have.
    except TransportError as error:
        raise error.__cause__ or error from None  # botocore's own, which callers expect.
    if wrong := wrong_parts(sent, listed):
        upload.spoilt = True
        raise wrong_parts_error(named, wrong)
    return True


async def _check_size(call: Call, reply: Mapping[str, Any], size: int, *, exact: bool) -> None:
    """Unless `exact`, the upload also has parts of sizes that this client has not seen."""
    head = await Errands(call, call.headers).head()
    found = parse_count(head.headers.get("content-length"))
    etag = head.headers.get("etag")
    if head.status != 200 or found is None:
        # Write-only credentials, or an object deleted since: the write itself has succeeded.
        logger.warning("the size of %r, which has RDMA parts, could not be checked", call.key)
    elif same_etag(etag, reply.get("ETag", etag)) and (found != size if exact else found < size):
        message = f"the object has {found} bytes, but {size} were sent; write it again"
        raise IntegrityError(message, operation=call.operation, bucket=call.bucket, key=call.key)
