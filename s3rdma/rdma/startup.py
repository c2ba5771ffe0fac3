"""Choosing and starting a provider. This blocks, so the client does it in a thread."""

import logging
from collections.abc import Sequence

from s3rdma.config.options import RdmaMode
from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import RdmaUnavailableError
from s3rdma.http.base import Origin
from s3rdma.rdma.provider import Provider
from s3rdma.rdma.shm import ShmProvider

logger = logging.getLogger("s3rdma")


def start_provider(
    mode: RdmaMode, settings: RdmaSettings | None, *endpoints: Origin
) -> tuple[Provider | None, str | None]:
    """The provider, or why "auto" found none. One that is named outright starts or raises."""
    if mode == "off":
        return None, None
    if mode != "auto":
        return _start(mode, settings or RdmaSettings(), endpoints), None
    try:
        return _start("dc", settings or RdmaSettings(), endpoints), None
    except RdmaUnavailableError as error:
        logger.info("using HTTP, since RDMA is unavailable: %s", error)
        return None, error.message


def _start(name: str, settings: RdmaSettings, endpoints: Sequence[Origin]) -> Provider:
    if name == "shm":
        return ShmProvider()
    if name == "dc":
        from s3rdma.rdma.verbs.dc import DcProvider

        return DcProvider(settings, *endpoints)
    from s3rdma.rdma.verbs.rc import RcProvider

    return RcProvider(settings, *endpoints)
