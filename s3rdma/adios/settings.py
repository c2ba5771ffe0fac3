"""Where a dataset is, and how to reach it: an argument, else the sidecar, else the environment."""

import logging
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from typing import Any

from s3rdma._util.validation import check_bucket, check_text
from s3rdma.adios.folder import SIDECAR
from s3rdma.adios.results import Location, SidecarError
from s3rdma.adios.sidecar import Sidecar, with_scheme
from s3rdma.adios.store import Store
from s3rdma.client import Client, lifetime_of
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma_signing import Credentials

logger = logging.getLogger("s3rdma.adios")


def default_prefix(path: str) -> str:
    """ADIOS2's rule: the path as typed, less leading slashes and dots, and trailing slashes."""
    return path.lstrip("/.").rstrip("/")


def resolve(path: str, sidecar: Sidecar | None, options: Mapping[str, Any]) -> Location:
    stored = sidecar or Sidecar()
    bucket = options.get("bucket") or stored.bucket or os.environ.get("ADIOS2_AWS_BUCKET")
    prefix = stored.prefix if options.get("prefix") is None else options["prefix"]
    if not bucket and sidecar and prefix is None and path[0] not in "/." and "/" in path[:-1]:
        bucket, path = path.split("/", 1)  # As ADIOS2 does when it is given no bucket.
    if not bucket:
        raise InvalidArgumentError(f"no bucket is known for {path}; give one, with --bucket")
    check_bucket(bucket)
    if prefix is None and not (prefix := default_prefix(path)):
        raise InvalidArgumentError(
            f"the path {path!r} makes no key; name the dataset from its parent, or give --prefix"
        )
    check_text("prefix", prefix)
    endpoint_url = options.get("endpoint_url") or stored.endpoint
    if isinstance(endpoint_url, list | tuple):
        endpoint_url = endpoint_url[0]  # ADIOS2 knows one node of a store.
    if not endpoint_url and (configured := os.environ.get("AWS_ENDPOINT")):
        endpoint_url = with_scheme(configured)
    return Location(
        bucket=bucket,
        prefix=prefix.rstrip("/"),
        endpoint_url=endpoint_url,
        region=options.get("region") or stored.region,
    )


def resolve_offloaded(path: str, sidecar: Sidecar | None, options: Mapping[str, Any]) -> Location:
    """The environment alone does not say that the objects under a common name are these ones."""
    if sidecar is None and not options.get("bucket"):
        raise SidecarError(
            f"{os.path.join(path, SIDECAR)} does not exist, so the dataset is not offloaded; "
            "if the sidecar was lost, give --bucket"
        )
    return resolve(path, sidecar, options)


def is_named_by(sidecar: Sidecar | None, location: Location) -> bool:
    """The endpoint is left out, since one store may have many addresses."""
    return (
        sidecar is not None
        and sidecar.bucket in (None, location.bucket)
        and sidecar.prefix in (None, location.prefix)
    )


@asynccontextmanager
async def connect(location: Location, options: Mapping[str, Any]) -> AsyncIterator[Store]:
    """Through the caller's client or a new one. The store has the endpoint that is really used."""
    given = {k: v for k, v in options.items() if k not in ("bucket", "prefix") and v is not None}
    client = given.pop("client", None)
    if not isinstance(client, Client | None):
        raise InvalidTypeError(f"client must be an s3rdma.Client, not {type(client).__name__}")
    if client is not None and given:
        raise InvalidArgumentError(f"pass client= or {next(iter(given))}=, not both")
    async with AsyncExitStack() as stack:
        client = client or await stack.enter_async_context(_new_client(location, options))
        session = (await lifetime_of(client).running()).session
        # AWS's own endpoints follow from the region, and are not worth pinning.
        endpoint_url = None if session.endpoint.follows_region else str(session.endpoint)
        location = replace(location, endpoint_url=endpoint_url, region=session.region)
        logger.info("Using %s at %s", location, session.endpoint)
        yield Store(client, location)


def _new_client(location: Location, options: Mapping[str, Any]) -> Client:
    own = {k: v for k, v in options.items() if k not in ("bucket", "prefix", "client")}
    endpoint_url = own.get("endpoint_url") or location.endpoint_url
    own |= {"endpoint_url": endpoint_url, "region": location.region}
    access_key, secret_key = os.environ.get("AWS_ACCESS_KEY_ID"), os.environ.get("AWS_SECRET_KEY")
    if access_key and secret_key and not any(map(own.get, ("credentials", "profile", "anonymous"))):
        token = os.environ.get("AWS_SESSION_TOKEN") or None
        own["credentials"] = Credentials(access_key, secret_key, token)
    return Client(**own)
