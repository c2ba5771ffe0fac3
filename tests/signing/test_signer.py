import pytest
from hypothesis import given
from hypothesis import strategies as st

import s3rdma_signing
from s3rdma_signing import Credentials, Signer
from tests.signing.cases import cases

DAY = 24 * 3600


@given(cases())
def test_headers_equal_botocores(case):
    assert case.signed() == case.signed_by_botocore()


# botocore keeps only the first value of a repeated name when it presigns.
@given(cases(repeated_names=False), st.integers(1, 7 * DAY))
def test_presigned_queries_equal_botocores(case, expires_in):
    assert sorted(case.presigned(expires_in)) == sorted(case.presigned_by_botocore(expires_in))


def sign(signer, now, headers=None):
    headers = dict(headers or {"host": "h"})
    signer.sign("GET", "/", "", headers, now=now)
    return headers


def test_the_key_is_derived_once_a_day_whichever_way_the_clock_moves(monkeypatch):
    credentials, midnight = Credentials("a", "b"), 20_000 * DAY
    moments = [midnight - 2, midnight - 1, midnight - 0.5, midnight, midnight + 9, midnight - 1]
    expected = [sign(Signer(credentials, "r"), now) for now in moments]
    derive, derived = s3rdma_signing._signer.derive_key, []
    monkeypatch.setattr(
        "s3rdma_signing._signer.derive_key", lambda *given: derived.append(1) or derive(*given)
    )
    signer = Signer(credentials, "r")
    assert [sign(signer, now) for now in moments] == expected
    assert len(derived) == 3


def test_signing_again_leaves_nothing_of_the_first_time():
    first = sign(Signer(Credentials("a", "b", "token"), "r"), 1e9)
    signer = Signer(Credentials("c", "d"), "r")
    assert sign(signer, 2e9, first) == sign(signer, 2e9)


@pytest.mark.parametrize("seconds", [0, -1, 7 * DAY + 1])
def test_a_lifetime_that_s3_would_refuse(seconds):
    with pytest.raises(ValueError, match="expires_in"):
        Signer(Credentials("a", "b"), "r").presign("GET", "/", [], {}, now=0, expires_in=seconds)


def test_a_repr_shows_no_secret():
    assert repr(Credentials("a", "secret", "token")) == "Credentials(access_key='a')"


def test_public_names():
    assert s3rdma_signing.__all__ == [
        "UNSIGNED_PAYLOAD",
        "Credentials",
        "SignatureError",
        "Signer",
        "Verified",
        "encode_path",
        "encode_query",
        "verify",
    ]
