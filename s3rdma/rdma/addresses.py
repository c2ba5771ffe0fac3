"""IP addresses, and the way from this host to an endpoint."""

import socket
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from s3rdma.http.base import Origin

Address = IPv4Address | IPv6Address

_IPV4_MAPPED = 0xFFFF << 32


def parse_address(text: str) -> Address:
    """In the one form that compares equal: with no zone, and IPv4 never mapped into IPv6."""
    return from_128_bits(to_128_bits(ip_address(text)))


def to_128_bits(address: Address) -> int:
    return int(address) | (_IPV4_MAPPED if address.version == 4 else 0)


def from_128_bits(bits: int) -> Address:
    address = IPv6Address(bits)
    return address.ipv4_mapped or address


def family_of(address: Address) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


class Route(NamedTuple):
    """`source` is this host's end. It is None if the endpoint has no address that we can reach."""

    source: Address | None
    destinations: frozenset[Address]


def find_route(*endpoints: Origin) -> Route:
    """To the nodes of one store. Resolves their names, and so may block. Sends them nothing."""
    found = []
    for endpoint in endpoints:
        with suppress(OSError):
            found += socket.getaddrinfo(endpoint.host, endpoint.port, type=socket.SOCK_DGRAM)
    destinations = frozenset(parse_address(str(target[0])) for *_, target in found)
    for family, *_, target in found:
        with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(target)
            return Route(parse_address(probe.getsockname()[0]), destinations)
    return Route(None, destinations)
