"""Where a bucket's requests go."""

import ipaddress
import re
from dataclasses import dataclass
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

from s3rdma.errors import ConfigurationError
from s3rdma.http.base import Origin, default_port
from s3rdma.s3.amazon import AmazonRules, check_is_general_purpose
from s3rdma_signing import encode_path

_HOST = re.compile(r"[a-z0-9_]([a-z0-9._-]*[a-z0-9.])?")
_DNS_LABEL = re.compile(r"[a-z0-9][a-z0-9-]{1,61}[a-z0-9]")


class Route(NamedTuple):
    """`path` is encoded, and has no slash at its end."""

    origin: Origin
    authority: str
    path: str
    region: str


@dataclass(frozen=True, slots=True)
class Endpoint:
    """A URL that was given, or else Amazon's, whose `rules` name each bucket's host."""

    origin: Origin
    path: str
    virtual_hosts: bool = False
    rules: AmazonRules | None = None

    @classmethod
    def parse(cls, url: str, *, style: str | None = None) -> Self:
        """As in boto3, a URL that was given defaults to path style."""
        origin, path = _split(url.strip())
        return cls(origin, path, style == "virtual" and not is_address(origin.host))

    @classmethod
    def of_amazon(cls, rules: AmazonRules, region: str) -> Self:
        return cls(*_split(rules.url(None, region)), rules=rules)

    @property
    def follows_region(self) -> bool:
        return self.rules is not None

    def route(self, bucket: str | None, region: str, *, accelerated: bool = True) -> Route:
        origin, path = self.origin, self.path
        if bucket and (self.rules or origin.is_amazon):
            check_is_general_purpose(bucket)
        if self.rules is not None:
            origin, path = _split(self.rules.url(bucket, region, accelerated=accelerated))
        # A name with dots would not match the endpoint's wildcard certificate.
        elif bucket and self.virtual_hosts and _DNS_LABEL.fullmatch(bucket):
            origin = origin._replace(host=f"{bucket}.{origin.host}")
        elif bucket:
            path = f"{path}/{encode_path(bucket)}"
        return Route(origin, origin.authority, path, region)

    def __str__(self) -> str:
        return f"{self.origin}{self.path}"


def _split(url: str) -> tuple[Origin, str]:
    if "@" in url:
        raise ConfigurationError("the endpoint URL holds a user name; pass credentials= instead")
    if not url.lower().startswith(("http://", "https://")):
        raise ConfigurationError(f"the endpoint URL {url!r} must start with https:// or http://")
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        port = default_port(parts.scheme) if parts.port is None else parts.port
    except ValueError as error:
        raise ConfigurationError(f"the endpoint URL {url!r} is not valid: {error}") from None
    if not (_HOST.fullmatch(host) or is_address(host)) or parts.query or parts.fragment:
        raise ConfigurationError(f"the endpoint URL {url!r} must be like https://host[:port]")
    return Origin(parts.scheme, host, port), encode_path(unquote(parts.path).rstrip("/"))


def is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
