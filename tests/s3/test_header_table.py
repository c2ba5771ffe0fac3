"""The table of which request takes which header, held to botocore's service model."""

import botocore.session
import pytest

from s3rdma import InvalidArgumentError
from s3rdma.s3.headers import build_headers, headers_for

WRITES = ["PutObject", "CopyObject", "CreateMultipartUpload", "UploadPart", "UploadPartCopy"]
WRITES += ["CompleteMultipartUpload"]
OTHERS = ["AbortMultipartUpload", "ListParts", "GetObjectTagging"]


def is_the_callers(name):
    try:
        return bool(build_headers({name: "value"}))
    except InvalidArgumentError:
        return False


@pytest.fixture(scope="module")
def modelled():
    model = botocore.session.get_session().get_service_model("s3")

    def names(operation):
        members = model.operation_model(operation).input_shape.members.values()
        found = (m.serialization for m in members)
        return {s["name"].lower() for s in found if s.get("location") in ("header", "headers")}

    return {name: set(filter(is_the_callers, names(name))) for name in WRITES + OTHERS}


@pytest.mark.parametrize("operation", WRITES + OTHERS)
def test_each_request_gets_the_headers_that_s3_defines_for_it(modelled, operation):
    every = set().union(*modelled.values()) - {"x-amz-copy-source-range"}
    assert headers_for(operation, dict.fromkeys(every, "")).keys() == modelled[operation] & every


def test_a_servers_own_header_goes_on_every_request_that_writes():
    takers = [name for name in WRITES + OTHERS if headers_for(name, {"x-vendor-flag": "1"})]
    assert takers == WRITES
