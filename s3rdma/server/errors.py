"""S3 errors, as the server raises and answers them."""

from collections.abc import Mapping

from starlette.responses import Response

from s3rdma.s3.xml import element

_STATUSES = {
    "NotModified": 304,
    "AccessDenied": 403,
    "InvalidAccessKeyId": 403,
    "RequestTimeTooSkewed": 403,
    "SignatureDoesNotMatch": 403,
    "NoSuchBucket": 404,
    "NoSuchKey": 404,
    "NoSuchUpload": 404,
    "NoSuchVersion": 404,
    "BucketNotEmpty": 409,
    "PreconditionFailed": 412,
    "InvalidRange": 416,
    "InternalError": 500,
    "NotImplemented": 501,
    "SlowDown": 503,
}


class S3Error(Exception):
    """Its status follows from the code, and is 400 for most."""

    def __init__(
        self,
        code: str,
        message: str,
        headers: Mapping[str, str] | None = None,
        status: int | None = None,
    ) -> None:
        super().__init__(message)
        self.code = code
        self.headers = dict(headers or {})
        self.status = status or _STATUSES.get(code, 400)

    def document(self) -> bytes:
        message = "".join(c if c.isprintable() else "?" for c in str(self))
        return f"<Error>{element('Code', self.code)}{element('Message', message)}</Error>".encode()

    def response(self) -> Response:
        if self.status == 304:
            return Response(status_code=304, headers=self.headers)
        return Response(self.document(), self.status, self.headers, media_type="application/xml")
