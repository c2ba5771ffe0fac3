"""HTTP/1.1 with no copies: the default transport, and the bridge to any other."""

from s3rdma.http.transport import DirectTransport

__all__ = ["DirectTransport"]
