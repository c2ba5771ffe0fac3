"""The two families of headers that carry a token and its answer."""

import re
from collections.abc import Mapping
from typing import NamedTuple, Protocol

_STATUS = re.compile(r"[0-9]{3}")
_COUNT = re.compile(r"([0-9]{1,19})(?:/[0-9]+)?")
_STATUS_AND_COUNT = re.compile(r"([0-9]{3})(?::([0-9a-fA-F]{16}))?")


class Report(NamedTuple):
    """A server's word on a token. `status` is 0 if it cannot be read."""

    status: int
    nbytes: int | None


class Scheme(Protocol):
    token_header: str
    max_window: int

    def request_headers(self, token: str) -> dict[str, str]: ...

    def read_report(self, headers: Mapping[str, str]) -> Report | None:
        """None if the reply says nothing of RDMA."""

    def report_headers(self, status: int, count: int | None) -> dict[str, str]: ...


class _CuObject:
    """NVIDIA's cuObject protocol, used by `dc` and `shm`."""

    token_header = "x-amz-rdma-token"
    max_window = (1 << 32) - 1

    def request_headers(self, token: str) -> dict[str, str]:
        return {self.token_header: token, "x-amz-rdma-agent": "cuobj"}

    def read_report(self, headers: Mapping[str, str]) -> Report | None:
        status = headers.get("x-amz-rdma-reply")
        if status is None:
            return None
        text = headers.get("x-amz-rdma-bytes-transferred", headers.get("x-amz-rdma-bytes"))
        count = _COUNT.fullmatch(text or "")
        if not _STATUS.fullmatch(status):
            return Report(0, None)
        if count is None:
            return Report(int(status), None if text is None else -1)
        return Report(int(status), int(count[1]))

    def report_headers(self, status: int, count: int | None) -> dict[str, str]:
        headers = {"x-amz-rdma-reply": str(status)}
        if count is not None:
            headers["x-amz-rdma-bytes-transferred"] = str(count)
        return headers


class _HipObject:
    """AMD's hipobj-rc-v3, used by `rc`."""

    token_header = "x-amz-rc-rdma-token"
    max_window = 1 << 31  # The longest message that verbs allow.

    def request_headers(self, token: str) -> dict[str, str]:
        return {self.token_header: token}

    def read_report(self, headers: Mapping[str, str]) -> Report | None:
        text = headers.get("x-amz-rc-rdma-reply")
        if text is None:
            return None
        match = _STATUS_AND_COUNT.fullmatch(text)
        if match is None:
            return Report(0, None)
        return Report(int(match[1]), int(match[2], 16) if match[2] else None)

    def report_headers(self, status: int, count: int | None) -> dict[str, str]:
        return {"x-amz-rc-rdma-reply": f"{status}:{count or 0:016x}"}


CUOBJECT: Scheme = _CuObject()
HIPOBJECT: Scheme = _HipObject()
