"""The servers that this one can play."""

from enum import StrEnum


class Behaviour(StrEnum):
    """How a request with an RDMA token is answered."""

    ACCEPTS = "accepts"
    """Moves the bytes out of band."""

    DECLINES = "declines"
    """Declines as the specification has it: 200, with reply 501."""

    DECLINES_WITH_ERROR = "declines-with-error"
    """Declines with HTTP 501, as NooBaa does with RDMA off."""

    UNAWARE = "unaware"
    """Ignores the token and the checksum, as Ceph 16 and rclone do: a PUT stores 0 bytes."""

    NOOBAA = "noobaa"
    """Accepts, neither checks nor returns checksums, lists parts out of order, and corrupts a
    multipart upload whose RDMA parts lack `x-amz-decoded-content-length`."""

    CEPH = "ceph"
    """Accepts up to 8 MiB, and answers 503 to more, as Ceph's RDMA code does."""

    VERSITY_RC = "versity-rc"
    """Accepts, but answers 400 to a GET whose window is longer than the bytes there are."""

    VERSITY_CUOBJECT = "versity-cuobject"
    """Accepts for GetObject and PutObject, and answers 501 to a part."""

    @property
    def server_header(self) -> str:
        if self.startswith("versity"):
            return "VERSITYGW"
        return "NooBaa/5" if self is Behaviour.NOOBAA else "s3rdma"
