"""Requests with a token exactly as the protocol is published, with none of the client's care."""

import re
import time
from dataclasses import dataclass
from urllib.parse import urlsplit

from s3rdma.memory.block import Block
from s3rdma.negotiation.verdicts import Action, Answer, judge
from s3rdma.rdma.provider import Access
from s3rdma_signing import Signer, encode_query


@dataclass(frozen=True)
class Exchange:
    """`window` is what the memory held afterwards; `action`, what the client would do next."""

    answer: Answer
    summary: str
    action: Action
    body: bytes
    window: bytes


class Proposer:
    def __init__(self, endpoint, provider, http, bucket):
        self._endpoint = endpoint
        self._provider = provider
        self._http = http
        self._bucket = bucket

    def send(self, operation, key, window, *, headers=(), query=(), token=None, signed=True):
        """Offer memory that starts out as `window`. `token` replaces the true one."""
        scheme = self._provider.scheme
        # Twice the size, so that a server that overruns the window is seen, and harms nothing.
        block = Block(self._provider, 2 * len(window), Access.BOTH)
        try:
            block.view[: len(window)] = window
            offer = scheme.request_headers(token or block.window(0, len(window)).token)
            method = "GET" if operation == "GetObject" else "PUT"
            covered = {**dict(headers), **(offer if signed else {})}
            response = self._request(method, key, query, covered, offer)
            after, beyond = bytes(block.view[: len(window)]), bytes(block.view[len(window) :])
        finally:
            block.revoke()
        assert not beyond.strip(b"\0"), "the server wrote past the window"

        code = response.is_error and re.search(r"<Code>(.*?)</Code>", response.text)
        answer = Answer(response.status_code, dict(response.headers), code[1] if code else None)
        action = judge(scheme, operation, len(window), answer).action
        summary = _summarise(answer, scheme.read_report(answer.headers))
        return Exchange(answer, summary, action, response.content, after)

    def stored(self, key):
        """The object, if any. boto3 would refuse one that a server holds with a wrong checksum."""
        response = self._request("GET", key, (), {}, {})
        return None if response.status_code == 404 else response.raise_for_status().content

    def _request(self, method, key, query, covered, uncovered):
        boto = self._endpoint.boto
        # boto3 knows whether the bucket goes in the host or in the path.
        where = {"Bucket": self._bucket, "Key": key}
        url = urlsplit(boto.generate_presigned_url("get_object", where))
        url = url._replace(query=encode_query(query))
        headers = {"host": url.netloc, **covered}
        signer = Signer(self._endpoint.credentials(), self._endpoint.region)
        signer.sign(method, url.path, url.query, headers, now=time.time())
        return self._http.request(method, url.geturl(), headers={**uncovered, **headers})


def _summarise(answer, report):
    words = [f"{answer.status} {answer.code or ''}".strip()]
    if report is not None:
        words.append(f"reply {report.status}")
        words += [] if report.nbytes is None else [f"count {report.nbytes}"]
    return ", ".join(words)
