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
    """Accepts, neither checks nor returns checksums, lists parts out of order, and spoils a
    multipart upload whose RDMA parts lack `x-amz-decoded-content-length`."""
