"""Whom the server will dial. A token must not be able to aim it at a third host."""

import socket
from collections.abc import Sequence

from s3rdma.config.rdma import Network
from s3rdma.rdma.addresses import Address, family_of


def may_dial(target: Address, peer: Address, also_dial: Sequence[Network]) -> bool:
    """No RDMA device has a loopback address, so a client here may name any of this host's."""
    if target.is_unspecified or target.is_multicast:
        return False
    if target == peer or any(target in network for network in also_dial):
        return True
    return peer.is_loopback and _is_this_host(target)


def _is_this_host(address: Address) -> bool:
    try:
        with socket.socket(family_of(address), socket.SOCK_DGRAM) as probe:
            probe.bind((str(address), 0))
    except OSError:
        return False
    return True
