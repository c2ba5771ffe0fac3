"""Awkward requests, and botocore's way of signing them."""

import string
from dataclasses import dataclass
from datetime import UTC, datetime
from unittest import mock
from urllib.parse import parse_qsl, urlsplit

from botocore import auth, awsrequest, credentials, utils
from hypothesis import strategies as st

from s3rdma_signing import UNSIGNED_PAYLOAD, Credentials, Signer, encode_path, encode_query
from tests.support.data import AWKWARD_KEYS

HOST = "127.0.0.1:9000"

_pieces = st.sampled_from([*AWKWARD_KEYS, *"/.~*+ %=&;:@!$'(),-_", "%2F", "a", "A"])
texts = st.lists(_pieces | st.text(max_size=4), max_size=4).map("".join)
_names = st.text(string.ascii_lowercase + "0-_.", min_size=1, max_size=6)
_header_names = (
    _names.map("x-amz-meta-{}".format)
    | st.sampled_from(["content-type", "content-length", "range", "x-amz-rdma-token"])
    | st.sampled_from(sorted(auth.SIGNED_HEADERS_BLACKLIST))
)
_secrets = st.text(string.ascii_letters + "/+=", min_size=1, max_size=40)


@dataclass
class Case:
    method: str
    path: str
    query: list
    headers: dict
    credentials: Credentials
    region: str
    now: float
    payload_hash: str

    def signed(self):
        headers = {"host": HOST, **self.headers}
        target = encode_path(self.path), encode_query(self.query)
        Signer(self.credentials, self.region).sign(
            self.method, *target, headers, now=self.now, payload_hash=self.payload_hash
        )
        return headers

    def presigned(self, expires_in):
        query = Signer(self.credentials, self.region).presign(
            self.method,
            encode_path(self.path),
            self.query,
            {"host": HOST, **self.headers},
            now=self.now,
            expires_in=expires_in,
        )
        return parse_qsl(query, keep_blank_values=True)

    def signed_by_botocore(self):
        signer = auth.S3SigV4Auth(self._identity(), "s3", self.region)
        signer.payload = lambda request: self.payload_hash
        headers = self._through(signer).headers
        return {"host": HOST, **{name.lower(): value for name, value in headers.items()}}

    def presigned_by_botocore(self, expires_in):
        signer = auth.S3SigV4QueryAuth(self._identity(), "s3", self.region, expires_in)
        return parse_qsl(urlsplit(self._through(signer).url).query, keep_blank_values=True)

    def _identity(self):
        given = self.credentials
        return credentials.Credentials(given.access_key, given.secret_key, given.session_token)

    def _through(self, signer):
        """The URL is made by botocore's encoders too, so that ours are under test."""
        path = utils.percent_encode(self.path, safe="/~")
        url = f"http://{HOST}{path}?{utils.percent_encode_sequence(self.query)}"
        request = awsrequest.AWSRequest(self.method, url, self.headers)
        moment = datetime.fromtimestamp(int(self.now), UTC)
        with _botocore_clock(moment):
            signer.add_auth(request)
        return request


def _botocore_clock(moment):
    if hasattr(auth, "get_current_datetime"):
        return mock.patch.object(auth, "get_current_datetime", return_value=moment)
    stopped = mock.Mock(wraps=datetime, utcnow=lambda: moment)  # As botocore 1.36 reads it.
    return mock.patch.object(auth, "datetime", mock.Mock(datetime=stopped))


def cases(*, repeated_names=True):
    unique_by = None if repeated_names else lambda pair: pair[0]
    return st.builds(
        Case,
        method=st.sampled_from(["GET", "PUT", "HEAD", "POST", "DELETE"]),
        path=texts.map("/bucket/{}".format),
        query=st.lists(st.tuples(texts.filter(bool), texts), max_size=4, unique_by=unique_by),
        headers=st.dictionaries(_header_names, st.text(' \ta,;="Zü\xa0', max_size=12), max_size=4),
        credentials=st.builds(Credentials, _secrets, _secrets, st.none() | _secrets),
        region=st.sampled_from(["us-east-1", "eu-central-2", "auto"]),
        now=st.floats(1e9, 4e9),
        payload_hash=st.just(UNSIGNED_PAYLOAD) | st.binary(min_size=32, max_size=32).map(bytes.hex),
    )
