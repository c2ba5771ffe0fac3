"""Which operation a request asks for."""

import re
from collections.abc import Awaitable, Callable

from starlette.responses import Response

from s3rdma.server.call import Call
from s3rdma.server.errors import S3Error
from s3rdma.server.handlers import buckets, multipart, objects, tagging

Handler = Callable[[Call], Awaitable[Response]]

# Parameters that do not choose the operation. Any other does, so that `PUT ?acl` is refused
# and not taken for a PutObject.
_OPTION = re.compile(
    r"X-Amz-.*|x-id|response-.*|versionId|list-type|prefix|delimiter|encoding-type|fetch-owner"
    r"|start-after|continuation-token|(key-|upload-id-|part-number-)?marker|max-[a-z]+"
)

# To ignore one of these would replace or delete what the client means to keep.
_UNSUPPORTED_HEADERS = (
    "x-amz-write-offset-bytes",
    "x-amz-if-match-size",
    "x-amz-if-match-last-modified-time",
    "x-amz-if-match-initiated-time",
)

_ROUTES: dict[str, tuple[str, Handler]] = {
    "GET /": ("ListBuckets", buckets.list_buckets),
    "PUT /bucket": ("CreateBucket", buckets.create_bucket),
    "HEAD /bucket": ("HeadBucket", buckets.head_bucket),
    "DELETE /bucket": ("DeleteBucket", buckets.delete_bucket),
    "GET /bucket": ("ListObjects", buckets.list_objects),
    "GET /bucket location": ("GetBucketLocation", buckets.get_bucket_location),
    "GET /bucket uploads": ("ListMultipartUploads", multipart.list_uploads),
    "POST /bucket delete": ("DeleteObjects", buckets.delete_objects),
    "PUT /bucket/key": ("PutObject", objects.put_object),
    "PUT /bucket/key copy": ("CopyObject", objects.copy_object),
    "GET /bucket/key": ("GetObject", objects.get_object),
    "HEAD /bucket/key": ("HeadObject", objects.get_object),
    "GET /bucket/key partNumber": ("GetObject", objects.get_object),
    "HEAD /bucket/key partNumber": ("HeadObject", objects.get_object),
    "DELETE /bucket/key": ("DeleteObject", objects.delete_object),
    "GET /bucket/key tagging": ("GetObjectTagging", tagging.get_tagging),
    "PUT /bucket/key tagging": ("PutObjectTagging", tagging.put_tagging),
    "DELETE /bucket/key tagging": ("DeleteObjectTagging", tagging.delete_tagging),
    "POST /bucket/key uploads": ("CreateMultipartUpload", multipart.create_upload),
    "PUT /bucket/key partNumber uploadId": ("UploadPart", multipart.upload_part),
    "PUT /bucket/key partNumber uploadId copy": ("UploadPartCopy", multipart.copy_part),
    "GET /bucket/key uploadId": ("ListParts", multipart.list_parts),
    "POST /bucket/key uploadId": ("CompleteMultipartUpload", multipart.complete_upload),
    "DELETE /bucket/key uploadId": ("AbortMultipartUpload", multipart.abort_upload),
}


def route(call: Call) -> tuple[str, Handler]:
    """The operation's name and its handler."""
    resource = "/bucket/key" if call.key else "/bucket" if call.bucket else "/"
    words = [call.request.method, resource]
    words += sorted(name for name in call.query if not _OPTION.fullmatch(name))
    if "x-amz-copy-source" in call.headers:
        words.append("copy")
    found = _ROUTES.get(" ".join(words))
    if found is None or any(name == "copy" or " " in name for name in call.query):
        raise S3Error("NotImplemented", "this development server does not have that operation")
    for name in _UNSUPPORTED_HEADERS:
        if name in call.headers:
            raise S3Error("NotImplemented", f"this development server does not have {name}")
    return found
