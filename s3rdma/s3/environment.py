"""Settings as boto3 would resolve them. All of it blocks, so it runs once, in a thread."""

import os
import re
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import httpx

from s3rdma.config.options import ChecksumName, Options, Verify
from s3rdma.errors import ConfigurationError
from s3rdma.http.base import HttpBackend, Origin
from s3rdma.http.httpx_adapter import HttpxBackend
from s3rdma.http.transport import DirectTransport
from s3rdma.s3.amazon import AmazonRules
from s3rdma.s3.credentials import find_in_chain
from s3rdma.s3.endpoint import Endpoint

REGION_NAME = re.compile(r"[A-Za-z0-9_-]{1,63}")


@dataclass(frozen=True, slots=True)
class Environment:
    endpoints: tuple[Endpoint, ...]
    region: str
    find_credentials: Callable[[], Any] | None  # None for anonymous access.
    backend: HttpBackend
    checksum: ChecksumName | None  # What writes carry.
    checks_reads: bool
    max_attempts: int | None

    @property
    def endpoint(self) -> Endpoint:
        return self.endpoints[0]

    @property
    def origins(self) -> tuple[Origin, ...]:
        return tuple(endpoint.origin for endpoint in self.endpoints)


def resolve(options: Options) -> Environment:
    # Imported here: botocore takes longer to import than all the rest together.
    import botocore.exceptions
    import botocore.session

    try:
        session = botocore.session.Session(profile=options.profile)
        named_region = _region(options, session)
        region = _signing_region(named_region)
        session.set_config_variable("region", named_region)  # For STS, when a role is assumed.
        endpoints = _endpoints(options, session, named_region)
        checksum, checks_reads = _checksums(options, session)
        return Environment(
            endpoints=endpoints,
            region=region,
            find_credentials=_credentials_finder(options, session),
            backend=_backend(options, session, endpoints),
            checksum=checksum,
            checks_reads=checks_reads,
            max_attempts=options.max_attempts or _max_attempts(session),
        )
    except botocore.exceptions.BotoCoreError as error:
        raise ConfigurationError(f"{error}; check ~/.aws/config and AWS_* variables") from error


def _credentials_finder(options: Options, session: Any) -> Callable[[], Any] | None:
    if options.anonymous:
        return None
    given = options.credentials
    return partial(find_in_chain, session) if given is None else lambda: given


def _max_attempts(session: Any) -> int | None:
    with suppress(ValueError):
        attempts: int | None = session.get_config_variable("max_attempts")
        if attempts is None or attempts >= 1:
            return attempts
    raise ConfigurationError("AWS_MAX_ATTEMPTS, or the profile's max_attempts, must be 1 or more")


def _checksums(options: Options, session: Any) -> tuple[ChecksumName | None, bool]:
    """The checksum that writes carry, and whether reads are checked."""
    if options.checksum != "auto":
        return options.checksum, options.checksum is not None

    def is_on(name: str) -> bool:
        value = str(session.get_config_variable(name) or "when_supported").lower()
        if value not in ("when_supported", "when_required"):
            raise ConfigurationError(
                f"AWS_{name.upper()}, or the profile's {name}, must be when_supported or "
                f"when_required, not {value!r}"
            )
        return value == "when_supported"

    on_writes = options.checksum_metadata or is_on("request_checksum_calculation")
    return "crc32c" if on_writes else None, is_on("response_checksum_validation")


def _region(options: Options, session: Any) -> str:
    configured = options.region or session.get_config_variable("region")
    region = configured or os.environ.get("AWS_REGION") or "us-east-1"
    if not REGION_NAME.fullmatch(region):
        raise ConfigurationError(f"{region!r} is not a region name such as 'us-east-1'")
    return region


def _signing_region(name: str) -> str:
    """Names such as aws-global and fips-us-east-1 stand for a region and a kind of host."""
    return "us-east-1" if name == "aws-global" else name.replace("fips-", "").replace("-fips", "")


def _endpoints(options: Options, session: Any, named_region: str) -> tuple[Endpoint, ...]:
    from botocore.configprovider import ConfiguredEndpointProvider

    s3_config = session.get_config_variable("s3") or {}
    style = options.addressing_style or s3_config.get("addressing_style")
    urls = options.endpoint_urls
    if not urls and not session.get_config_variable("ignore_configured_endpoint_urls"):
        url = ConfiguredEndpointProvider(
            full_config=session.full_config,
            scoped_config=session.get_scoped_config(),
            client_name="s3",
        ).provide()
        urls = () if url is None else (url,)
    if urls:
        return tuple(dict.fromkeys(Endpoint.parse(url, style=style) for url in urls))
    fips, is_global = "fips" in named_region, named_region == "aws-global"
    rules = AmazonRules(session, style, fips=fips, is_global=is_global)
    return (Endpoint.of_amazon(rules, _signing_region(named_region)),)


def _backend(options: Options, session: Any, endpoints: Sequence[Endpoint]) -> HttpBackend:
    from botocore.utils import get_environ_proxies

    if options.transport is not None:
        given = options.transport
        return given if type(given) is DirectTransport else HttpxBackend(given)
    proxy, *others = {get_environ_proxies(str(e)).get(e.origin.scheme) for e in endpoints}
    if others:
        raise ConfigurationError(
            "the endpoints do not all go through the same proxy; name all or none in NO_PROXY"
        )
    scheme = "https" if any(e.origin.scheme == "https" for e in endpoints) else "http"
    if proxy is None and scheme == "http":
        return DirectTransport()
    verify = options.verify
    if verify is None:
        bundle = session.get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE")
        verify = bundle or True
    tls = _ssl_context(verify)
    if proxy is None:
        return DirectTransport(ssl_context=tls)
    limits = httpx.Limits(max_connections=None, max_keepalive_connections=options.max_concurrency)
    try:
        proxy = proxy if "://" in proxy else f"http://{proxy}"
        return HttpxBackend(httpx.AsyncHTTPTransport(proxy=proxy, verify=tls, limits=limits))
    except (ValueError, ImportError, httpx.InvalidURL):
        # The cause is left out: a proxy's URL may hold a password.
        raise ConfigurationError(
            f"{scheme.upper()}_PROXY is not a usable http:// or https:// URL"
        ) from None


def _ssl_context(verify: Verify) -> ssl.SSLContext:
    from botocore.httpsession import get_cert_path

    if isinstance(verify, ssl.SSLContext):
        return verify
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if verify is False:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        return context
    bundle = os.path.expanduser(get_cert_path(verify))
    try:
        context.load_verify_locations(*((None, bundle) if os.path.isdir(bundle) else (bundle,)))
    except OSError as error:
        raise ConfigurationError(
            f"cannot load the CA bundle {bundle}: {error}; check verify= and AWS_CA_BUNDLE"
        ) from error
    return context
