"""The servers that the suite knows, and what each cannot do.

A limit is the server's own, and any client would meet it. Its tests must fail, and in the way
given, so a server that has been mended, or that breaks in a new way, shows at once.
"""

import re
from dataclasses import dataclass, replace

import pytest
from botocore.exceptions import ClientError, FlexibleChecksumError

from s3rdma import IntegrityError, NotFoundError, ResponseError

NO_ERROR = pytest.fail.Exception  # What `pytest.raises` raises when nothing else did.


class Limit:
    """`tests` are names, with or without their parameters."""

    def __init__(self, why, raises, *tests):
        self.why, self.raises, self.tests = why, raises, tests


@dataclass(frozen=True)
class KnownServer:
    """`signature` matches the start of a reply's "<Server header>|<request id>".

    `racy` names the operations on which several conditional writers at once may all succeed.
    """

    name: str
    signature: str | None = None
    has_rdma: bool = False
    limits: tuple[Limit, ...] = ()
    racy: tuple[str, ...] = ()

    def limit_on(self, test):
        names = {test, test.partition("[")[0]}
        return next((limit for limit in self.limits if names.intersection(limit.tests)), None)


def _keys(*cases):
    return (f"test_awkward_key[{case}]" for case in cases)


PUT, COMPLETE = "PutObject", "CompleteMultipartUpload"

_NO_VERSIONS = Limit(
    "has no versioning",
    ClientError,
    "test_versions_are_read",
    "test_versions_are_copied",
    "test_versions_are_deleted",
    "test_fsspec_lists_reads_and_removes_versions",
    "test_fsspec_removes_a_bucket_with_its_versions",
    "test_fsspec_sets_acls",
)
_FOLDS_DOTS = Limit("resolves . and .. in a key", AssertionError, *_keys("dot", "dot dot"))
_FOLDS_SLASHES = Limit("stores a//b as a/b", AssertionError, *_keys("empty segment"))
_MERGES_METADATA = Limit(
    "adds a copy's new metadata to the source's", AssertionError, "test_copy_with_new_metadata"
)

_NOOBAA = KnownServer(
    "noobaa",
    signature="NooBaa/",
    has_rdma=True,
    racy=(PUT, COMPLETE),
    limits=(
        Limit("refuses keys with a . or .. segment", ResponseError, *_keys("dot", "dot dot")),
        _FOLDS_SLASHES,
        Limit("does not keep Cache-Control", AssertionError, "test_extra_headers"),
        Limit("does not keep an object's ACL", AssertionError, "test_fsspec_sets_acls"),
    ),
)

_CEPH = KnownServer(
    "ceph",
    signature=r"\|tx[0-9a-f]{21}-",  # Version 16 sends no Server header.
    racy=(COMPLETE,),
    limits=(
        Limit(
            "completes an upload only with all its parts",
            ResponseError,
            "test_part_numbers[one left out]",
        ),
    ),
)

_SEAWEEDFS = KnownServer(
    "seaweedfs",
    signature="SeaweedFS",
    limits=(
        _FOLDS_DOTS,
        _FOLDS_SLASHES,
        Limit("stores a\\b as a/b", AssertionError, *_keys("backslash")),
        Limit("keeps no data under a key that ends in /", IntegrityError, *_keys("trailing slash")),
        Limit("lists an aborted upload's parts as none, with no error", NO_ERROR, "test_abort"),
        _MERGES_METADATA,
    ),
)

_RCLONE = KnownServer(
    "rclone",  # It has no signature, for it calls itself AmazonS3.
    racy=(PUT, COMPLETE),
    limits=(
        _NO_VERSIONS,
        _FOLDS_DOTS,
        _FOLDS_SLASHES,
        Limit("drops the / that ends a key", AssertionError, *_keys("trailing slash")),
        Limit(
            "ignores conditions on PutObject",
            NO_ERROR,
            "test_create_only_on_a_taken_key[small]",
            "test_create_only_on_a_taken_key[one PUT]",
            "test_put_if_match_on_a_changed_object[small]",
            "test_put_if_match_on_a_changed_object[one PUT]",
        ),
        Limit(
            "has no UploadPartCopy",
            ResponseError,
            "test_copy_in_parts",
            "test_a_copy_in_parts_keeps_tags",
        ),
        _MERGES_METADATA,
        Limit(
            "pages a listing of both keys and prefixes in a circle",
            ResponseError,
            "test_list_with_delimiter[1]",
            "test_list_with_delimiter[2]",
            "test_list_pages_of_names_that_need_encoding",
        ),
    ),
)

_MOTO = KnownServer(
    "moto",
    signature="Werkzeug/",
    racy=(PUT, COMPLETE),
    limits=(
        Limit(
            "checks no signatures",
            (NO_ERROR, AssertionError),
            "test_wrong_secret",
            "test_presigned_url_opens_no_other_key",
        ),
        Limit(
            "cannot route a key with a line break",
            NotFoundError,
            *_keys("control characters"),
            "test_awkward_key_in_parts[control characters]",
        ),
        Limit(
            "returns a wrong CRC64NVME for a multipart object",
            (FlexibleChecksumError, IntegrityError),
            "test_checksum[crc64nvme-parts]",
        ),
    ),
)

UNKNOWN = KnownServer("other", has_rdma=True)
KNOWN = {
    server.name: server
    for server in (
        KnownServer("embedded", signature=r"s3rdma\|", has_rdma=True, limits=(_NO_VERSIONS,)),
        _CEPH,
        _SEAWEEDFS,
        _RCLONE,
        _MOTO,
        _NOOBAA,
        replace(_NOOBAA, name="noobaa-rdma-off", signature=None, has_rdma=False),
        replace(_NOOBAA, name="noobaa-no-cuobject", signature=None, has_rdma=False),
    )
}


def recognise(headers):
    greeting = f"{headers.get('server', '')}|{headers.get('x-amz-request-id', '')}"
    signed = (server for server in KNOWN.values() if server.signature)
    return next((server for server in signed if re.match(server.signature, greeting)), UNKNOWN)
