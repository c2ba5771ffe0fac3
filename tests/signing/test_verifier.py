from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from s3rdma_signing import UNSIGNED_PAYLOAD, Credentials, SignatureError, Verified, verify
from tests.signing.cases import HOST, Case, cases, texts

CASE = Case(
    method="PUT",
    path="/bucket/a b",
    query=[("partNumber", "1")],
    headers={"x-amz-rdma-token": "00:11"},
    credentials=Credentials("access", "secret", "token"),
    region="us-east-1",
    now=1_800_000_000,
    payload_hash=UNSIGNED_PAYLOAD,
)


def check(case, headers, query=None):
    lookup = {case.credentials.access_key: case.credentials}.get
    query = case.query if query is None else query
    return verify(case.method, case.path, query, headers, lookup=lookup, now=case.now)


def refusal(*arguments):
    with pytest.raises(SignatureError) as caught:
        check(*arguments)
    return caught.value.code


@settings(max_examples=60)
@given(cases(repeated_names=False))
def test_what_botocore_signs_is_accepted(case):
    who = case.credentials.access_key, case.region
    assert check(case, case.signed_by_botocore()) == Verified(*who, case.payload_hash)
    presigned = case.presigned_by_botocore(60)
    assert check(case, {"host": HOST, **case.headers}, presigned).access_key == who[0]


@pytest.mark.parametrize("presigned", [False, True])
@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"method": "DELETE"}, "SignatureDoesNotMatch"),
        ({"path": "/bucket/a+b"}, "SignatureDoesNotMatch"),
        ({"path": "/bucket/./a b"}, "SignatureDoesNotMatch"),
        ({"query": [("partNumber", "2")]}, "SignatureDoesNotMatch"),
        ({"query": [("partNumber", "1"), ("acl", "")]}, "SignatureDoesNotMatch"),
        ({"headers": {"x-amz-rdma-token": "00:12"}}, "SignatureDoesNotMatch"),
        ({"headers": {}}, "SignatureDoesNotMatch"),
        ({"headers": {**CASE.headers, "host": "other"}}, "SignatureDoesNotMatch"),
        ({"headers": {**CASE.headers, "x-amz-rc-rdma-token": "1"}}, "AccessDenied"),
        ({"credentials": Credentials("access", "other", "token")}, "SignatureDoesNotMatch"),
        ({"credentials": Credentials("other", "secret", "token")}, "InvalidAccessKeyId"),
        ({"credentials": Credentials("access", "secret", "other")}, "InvalidToken"),
        ({"credentials": Credentials("access", "secret")}, "InvalidToken"),
    ],
)
def test_any_change_is_refused(change, code, presigned):
    def parts(case):
        if presigned:
            proof = [pair for pair in CASE.presigned(60) if pair not in CASE.query]
            return case, {"host": HOST, **case.headers}, case.query + proof
        proof = {name: v for name, v in CASE.signed().items() if name not in CASE.headers}
        return case, proof | case.headers

    assert check(*parts(CASE))
    assert refusal(*parts(replace(CASE, **change))) == code


def test_no_parameter_escapes_a_signature_in_the_headers():
    query = [*CASE.query, ("X-Amz-Signature", "added")]
    assert refusal(CASE, CASE.signed(), query) == "SignatureDoesNotMatch"


def later(seconds):
    return replace(CASE, now=CASE.now + seconds)


@pytest.mark.parametrize("sign", [1, -1])
def test_clocks_may_differ_by_15_minutes(sign):
    assert check(later(sign * 900), CASE.signed())
    assert refusal(later(sign * 901), CASE.signed()) == "RequestTimeTooSkewed"


def test_a_url_works_only_in_its_time():
    request = {"host": HOST, **CASE.headers}, CASE.presigned(7200)
    assert check(later(7200), *request)
    assert refusal(later(7201), *request) == refusal(later(-901), *request) == "AccessDenied"
    stretched = list((dict(request[1]) | {"X-Amz-Expires": "9999"}).items())
    assert refusal(later(7201), request[0], stretched) == "SignatureDoesNotMatch"


@settings(max_examples=200)
@given(st.data(), st.booleans(), texts)
def test_a_damaged_proof_raises_only_signature_errors(data, presigned, junk):
    proof = dict(CASE.presigned(60)) if presigned else CASE.signed()
    name = data.draw(st.sampled_from(sorted(proof)))
    start = data.draw(st.integers(0, len(proof[name]) - 1))
    stop = data.draw(st.integers(start, len(proof[name])))
    intact, proof[name] = proof[name], proof[name][:start] + junk + proof[name][stop:]
    request = ({"host": HOST, **CASE.headers}, list(proof.items())) if presigned else (proof,)
    if "".join(proof[name].split()) != "".join(intact.split()):
        assert refusal(CASE, *request)
