"""s3fs's spellings of options, turned into `Client`'s."""

import asyncio
import inspect
import os
import ssl
from collections.abc import Mapping
from typing import Any

import botocore
import httpx
from fsspec.asyn import get_loop

from s3rdma.errors import InvalidArgumentError
from s3rdma.fsspec.boto_client import new_client, new_session
from s3rdma.fsspec.errors import ConflictingOptionsError
from s3rdma_signing import Credentials

_RENAMED = {
    "anon": "anonymous",
    "aws_access_key_id": "key",
    "aws_secret_access_key": "secret",
    "aws_session_token": "token",
    "password": "secret",
    "profile_name": "profile",
    "region_name": "region",
    "username": "key",
}
# The client does these anyway, or they tune a part of s3fs or botocore that it does not have.
_UNUSED = (
    "cache_regions",
    "connector_args",
    "local_expiry_check",
    "parameter_validation",
    "payload_signing_enabled",
    "response_checksum_validation",
    "skip_instance_cache",
    "tcp_keepalive",
    "us_east_1_regional_endpoint",
    "user_agent",
    "user_agent_appid",
    "user_agent_extra",
)
_RDMA_DEVICES = "/dev/infiniband"
# These choose one of Amazon's hosts.
_HOST_SWITCHES = ("use_accelerate_endpoint", "use_dualstack_endpoint", "use_fips_endpoint")


def client_options(given: Mapping[str, Any], session: Any = None) -> dict[str, Any]:
    """A name that neither s3fs nor `Client` has is left for `Client` to refuse."""
    options = _flattened(given)
    _take_credentials(options, session)
    _take_endpoint(options)
    if proxies := options.pop("proxies", None):
        options["transport"] = _proxy_transport(proxies, options)
    # s3fs's max_concurrency is for each file, and its pool is the limit on them all.
    if "max_pool_connections" in options:
        options["max_concurrency"] = options.pop("max_pool_connections")
    retries = options.pop("retries", {})
    if "total_max_attempts" in retries:
        options.setdefault("max_attempts", retries["total_max_attempts"])
    elif "max_attempts" in retries:  # Here botocore does not count the first.
        options.setdefault("max_attempts", retries["max_attempts"] + 1)
    if options.pop("request_checksum_calculation", "").lower() == "when_required":
        options.setdefault("checksum", None)
    return options


def takes_s3fs_sizes(options: Mapping[str, Any]) -> bool:
    """Whether requests are to be as large as s3fs's, and so as few. The client's own sizes suit
    RDMA better, and a limit on memory."""
    mode = options.get("rdma", "auto")
    may_use_rdma = os.path.isdir(_RDMA_DEVICES) if mode == "auto" else mode != "off"
    return not (may_use_rdma or "part_size" in options or "memory_limit" in options)


def _flattened(given: Mapping[str, Any]) -> dict[str, Any]:
    top = dict(given)
    config = dict(top.pop("config_kwargs", None) or {})
    nested = [top.pop("client_kwargs", None) or {}, config.pop("s3", None) or {}, config]
    options: dict[str, Any] = {}
    for group in (top, *nested):
        for spelling, value in group.items():
            name = _RENAMED.get(spelling, spelling)
            unset = value is None and name not in ("checksum", "connect_timeout", "read_timeout")
            if not (unset or name in _UNUSED) and options.setdefault(name, value) != value:
                raise ConflictingOptionsError(f"{name} is given twice, with different values")
    return options


def _take_credentials(options: dict[str, Any], session: Any) -> None:
    signature = options.pop("signature_version", "s3v4")
    if isinstance(signature, type(botocore.UNSIGNED)):
        options["anonymous"] = True
    elif signature not in ("s3v4", "v4", "s3"):
        raise InvalidArgumentError(f"signature_version {signature!r} is not supported; use 's3v4'")
    key, secret, token = (options.pop(name, None) for name in ("key", "secret", "token"))
    if options.get("anonymous"):  # pandas adds it to options that have been refused.
        return
    if key or secret or token:
        if not (key and secret) or "credentials" in options:
            raise InvalidArgumentError("pass both key and secret, or else credentials")
        options["credentials"] = Credentials(key, secret, token)
    if session is not None:
        options.setdefault("credentials", SessionCredentials(session))
        settings = getattr(session, "_session", session)  # boto3's holds one of botocore's.
        for name in ("profile", "region"):
            if value := settings.get_config_variable(name):
                options.setdefault(name, value)


class SessionCredentials:
    """Those of a session of botocore's, boto3's or aiobotocore's. It is asked from a thread."""

    def __init__(self, session: Any) -> None:
        self._session = session

    def get_frozen_credentials(self) -> Any:
        found = _awaited(self._session.get_credentials())
        if found is None:
            raise LookupError("the session has none")
        return _awaited(found.get_frozen_credentials())


def _awaited(value: Any) -> Any:
    if inspect.iscoroutine(value):
        return asyncio.run_coroutine_threadsafe(value, get_loop()).result()
    return value


def _take_endpoint(options: dict[str, Any]) -> None:
    """As in botocore, an endpoint's own scheme and host win over the switches."""
    use_ssl = options.pop("use_ssl", True)
    switches = {name: True for name in _HOST_SWITCHES if options.pop(name, False)}
    if "endpoint_url" in options:
        return
    if switches.pop("use_accelerate_endpoint", False):
        raise InvalidArgumentError(
            "set use_accelerate_endpoint in the profile's s3 section, where the client reads it"
        )
    if switches or not use_ssl:
        unsigned = {**options, "anonymous": True}
        client = new_client(new_session(options), "s3", unsigned, use_ssl=use_ssl, **switches)
        options["endpoint_url"] = client.meta.endpoint_url


def _proxy_transport(proxies: Mapping[str, str], options: Mapping[str, Any]) -> Any:
    endpoint = options.get("endpoint_url", "https:")
    url = proxies.get((endpoint if isinstance(endpoint, str) else endpoint[0]).partition(":")[0])
    if url is None:
        return options.get("transport")
    verify = options.get("verify", True)
    if not isinstance(verify, bool | ssl.SSLContext):
        verify = ssl.create_default_context(cafile=verify)
    return httpx.AsyncHTTPTransport(proxy=url if "://" in url else f"http://{url}", verify=verify)
