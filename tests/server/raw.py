"""Requests that no SDK would send, byte for byte, to a server of the test's own."""

import http.client
import socket
import time
from typing import NamedTuple
from urllib.parse import urlsplit

from s3rdma.s3 import xml
from s3rdma_signing import UNSIGNED_PAYLOAD, Signer, encode_path, encode_query


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def error(self):
        document = xml.parse(self.body)
        assert document.tag == "Error"
        return self.status, document.findtext("Code")


def connect(server):
    url = urlsplit(server.endpoint_url)
    return socket.create_connection((url.hostname, url.port), timeout=30)


def head(server, method, path, query=(), headers=None, *, unsigned=None, age=0, sha256=None):
    """The start of a signed request. `unsigned` headers are added afterwards."""
    headers = {"host": urlsplit(server.endpoint_url).netloc, **(headers or {})}
    path, query = encode_path(path), encode_query(dict(query).items())
    Signer(server.credentials, "us-east-1").sign(
        method, path, query, headers, now=time.time() - age, payload_hash=sha256 or UNSIGNED_PAYLOAD
    )
    fields = "".join(f"{name}: {value}\r\n" for name, value in (headers | (unsigned or {})).items())
    return f"{method} {path}?{query} HTTP/1.1\r\n{fields}\r\n".encode()


def receive(connection, method="GET"):
    with http.client.HTTPResponse(connection, method=method) as response:
        response.begin()
        return Reply(response.status, response.headers, response.read())


def exchange(server, data, method="GET"):
    with connect(server) as connection:
        connection.sendall(data)
        return receive(connection, method)


def send(server, method, path, query=(), headers=None, body=b"", **signing):
    headers = {"content-length": str(len(body)), **(headers or {})}
    return exchange(server, head(server, method, path, query, headers, **signing) + body, method)
