"""One S3 request, before it is routed and signed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from s3rdma.errors import S3RdmaError
from s3rdma.s3.nodes import Node

E = TypeVar("E", bound=S3RdmaError)


@dataclass(slots=True, repr=False)
class Request:
    """Header names are lower-case. The fields from `failures` on are the retry loop's memory."""

    operation: str
    method: str
    bucket: str | None = None
    key: str | None = None
    query: Sequence[tuple[str, str]] = ()
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | memoryview = b""
    urgent: bool = False  # Clean-up, which must not queue behind the client's backlog.
    node: Node | None = None  # The one node that it may go to. With None, the session chooses.
    first_choice: Node | None = None  # It goes to another only if this one fails.
    failures: int = 0
    failing_since: float = 0.0
    sent: bool = False  # The latest attempt may have reached the server.
    in_doubt: bool = False  # An attempt that failed may have taken effect all the same.

    def without_body(self) -> "Request":
        """A copy that has not been sent."""
        return replace(self, body=b"", sent=False)

    def error(
        self,
        kind: type[E],
        message: str,
        status: int | None = None,
        headers: Mapping[str, str] | None = None,
        code: str | None = None,
    ) -> E:
        return kind(
            message,
            operation=self.operation,
            bucket=self.bucket,
            key=self.key,
            status=status,
            code=code,
            request_id=headers.get("x-amz-request-id") if headers else None,
            headers=headers,
        )
