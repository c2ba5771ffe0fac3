"""Remembering the parts that were proposed, so as to check them before their upload completes."""

import time
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from s3rdma.boto.call import Call, Result
from s3rdma.boto.driver import BotoDriver
from s3rdma.errors import IntegrityError, S3RdmaError
from s3rdma.models import MultipartUpload
from s3rdma.negotiation import procedures
from s3rdma.negotiation.uploads import warn_if_racy
from s3rdma.s3.headers import same_etag

# An upload may be given up, or be ended by another client. One that is forgotten is completed
# unchecked, as if by another process.
MAX_UPLOADS = 4096
MAX_IDLE_SECONDS = 24 * 3600.0


class _Part(NamedTuple):
    size: int
    etag: str | None
    proposed: bool


@dataclass(slots=True)
class _Upload:
    parts: dict[int, _Part] = field(default_factory=dict)
    last_part_at: float = 0.0
    tainted: bool = False  # A check has failed, so its parts go over HTTP from now on.


class PartTracker:
    """Threads may share it: each step is one operation on a dict."""

    def __init__(self) -> None:
        self._open: OrderedDict[tuple[str, str, str], _Upload] = OrderedDict()  # Idlest first.
        self._latest_creation: dict[str, Mapping[str, str]] = {}

    def creation_headers(self, call: Call) -> Mapping[str, str]:
        """What a probe's upload is created with. A part's own headers would not meet a policy."""
        if call.operation == "PutObject":
            return call.headers
        return self._latest_creation.get(call.bucket, {})

    def is_tainted(self, call: Call) -> bool:
        upload = self._open.get(_name(call))
        return upload is not None and upload.tainted

    def note_part(self, call: Call, reply: Mapping[str, Any], size: int, *, proposed: bool) -> None:
        upload = self._open.setdefault(_name(call), _Upload(last_part_at=time.monotonic()))
        upload.parts[int(call.arguments["PartNumber"])] = _Part(size, reply.get("ETag"), proposed)
        upload.last_part_at = time.monotonic()
        with suppress(KeyError):
            self._open.move_to_end(_name(call))
        self._forget_idlest(upload.last_part_at - MAX_IDLE_SECONDS)

    def _forget_idlest(self, before: float) -> None:
        # If another thread changes the dict meanwhile, a later part will try again.
        with suppress(RuntimeError, StopIteration):
            while True:
                name, upload = next(iter(self._open.items()))
                if len(self._open) <= MAX_UPLOADS and upload.last_part_at >= before:
                    return
                self._open.pop(name, None)

    async def create(self, call: Call) -> Result:
        self._latest_creation[call.bucket] = {
            name: value for name, value in call.headers.items() if "-customer-" not in name
        }
        return await call.over_http()

    async def abort(self, call: Call) -> Result:
        return self._forget_if_over(call, await call.over_http())

    async def complete(self, driver: BotoDriver) -> Result:
        call = driver.origin
        warn_if_racy(driver.policy.support, call.headers)
        upload = self._open.get(_name(call), _Upload())
        named = call.arguments.get("MultipartUpload", {}).get("Parts", [])
        ours = {
            number: part
            for entry in named
            if (part := upload.parts.get(number := int(entry.get("PartNumber", 0))))
            and same_etag(part.etag, entry.get("ETag"))  # Or someone has replaced it.
        }
        sent = {number: part.size for number, part in ours.items() if part.size}
        if not any(part.proposed for part in ours.values()):
            return self._forget_if_over(call, await call.over_http())
        target = MultipartUpload(bucket=call.bucket, key=call.key, upload_id=_name(call)[2])
        try:
            is_sound = await procedures.check_parts(driver, target, {}, sent)
            response, parsed = result = self._forget_if_over(call, await call.over_http())
            if not is_sound and response.status_code < 300:
                size, exact = sum(sent.values()), len(sent) == len(named)
                await procedures.check_size(
                    driver, target, {}, parsed.get("ETag"), size, exact=exact
                )
        except IntegrityError:
            upload.tainted = True
            raise
        except S3RdmaError as error:
            return self._forget_if_over(call, await driver.present_failure(error))
        return result

    def _forget_if_over(self, call: Call, result: Result) -> Result:
        if result[0].status_code < 300 or result[0].status_code == 404:
            self._open.pop(_name(call), None)
        return result


def _name(call: Call) -> tuple[str, str, str]:
    return call.bucket, call.key, call.arguments.get("UploadId", "")
