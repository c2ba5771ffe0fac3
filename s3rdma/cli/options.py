"""The options and arguments that commands share. Imports nothing that is slow."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

from typer import Option

from s3rdma.errors import InvalidArgumentError

if TYPE_CHECKING:
    from s3rdma.client import Client

_SCHEME = "s3://"


@dataclass(frozen=True, kw_only=True)
class Connection:
    """Each field is an option of the commands that `with_connection` decorates."""

    endpoint_url: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="The server; by default as the AWS CLI finds it. Repeat it for several nodes.",
        ),
    ] = None
    profile: Annotated[str | None, Option(metavar="NAME", help="A profile in ~/.aws.")] = None
    region: Annotated[str | None, Option(metavar="NAME", help="The region to sign for.")] = None
    no_sign_request: Annotated[bool, Option("--no-sign-request", help="Be anonymous.")] = False
    ca_bundle: Annotated[Path | None, Option(help="Trust the certificates in this file.")] = None
    no_verify_ssl: Annotated[
        bool, Option("--no-verify-ssl", help="Do not check the server's certificate.")
    ] = False
    rdma: Annotated[
        Literal["auto", "dc", "rc", "shm", "off"],
        Option(help="The provider. auto is dc where there is a device for it, else HTTP."),
    ] = "auto"
    require_rdma: Annotated[
        bool, Option("--require-rdma", help="Fail where a transfer would fall back to HTTP.")
    ] = False
    max_attempts: Annotated[
        int | None, Option(min=1, metavar="N", help="Send a request at most this many times.")
    ] = None

    def client_options(self) -> dict[str, Any]:
        """The keyword arguments of a `Client` or a `SyncClient`."""
        if self.require_rdma and self.rdma == "off":
            raise InvalidArgumentError("--require-rdma cannot hold with --rdma off; drop one")
        urls = self.endpoint_url or []
        return {
            "endpoint_url": urls if len(urls) > 1 else next(iter(urls), None),
            "max_attempts": self.max_attempts,
            "profile": self.profile,
            "region": self.region,
            "anonymous": self.no_sign_request,
            "verify": False if self.no_verify_ssl else self.ca_bundle,
            "rdma": self.rdma,
            "require_rdma": self.require_rdma,
        }

    def client(self, **overrides: Any) -> "Client":
        from s3rdma.client import Client

        return Client(**{**self.client_options(), **overrides})


def with_connection(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's `connection: Connection` parameter into the shared options."""
    own = inspect.signature(command, eval_str=True).parameters
    shared = inspect.signature(Connection).parameters
    parameters = [p for p in (*own.values(), *shared.values()) if p.name != "connection"]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        connection = Connection(**{name: arguments.pop(name) for name in shared})
        command(connection=connection, **arguments)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper


class S3Url(NamedTuple):
    """As in the AWS CLI, all after the bucket's slash is the key: `%`, `?` and `#` are literal."""

    bucket: str
    key: str = ""

    def __str__(self) -> str:
        return f"{_SCHEME}{self.bucket}/{self.key}"

    @property
    def is_folder(self) -> bool:
        return not self.key or self.key.endswith("/")

    def as_folder(self) -> "S3Url":
        """With a final slash, so that `logs` does not take in `logs-2025`."""
        return self if self.is_folder else S3Url(self.bucket, f"{self.key}/")

    @classmethod
    def parse(cls, text: str, *, needs_key: bool = False) -> Self:
        bucket, _, key = text[len(_SCHEME) :].partition("/")
        if not is_s3_url(text) or not bucket:
            raise InvalidArgumentError(f"{text!r} is not a URL such as s3://bucket/key")
        if needs_key and not key:
            raise InvalidArgumentError(f"{text!r} names no object; write s3://{bucket}/key")
        return cls(bucket, key)


def parse_bucket(text: str) -> str:
    bucket, key = S3Url.parse(text)
    if key:
        raise InvalidArgumentError(f"{text!r} names more than a bucket; write s3://{bucket}")
    return bucket


def is_s3_url(text: str) -> bool:
    return text[: len(_SCHEME)].lower() == _SCHEME


_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]+)?) ?(?:([kmgt])(?:i?b)?|b)?", re.IGNORECASE | re.ASCII)

AsJson = Annotated[bool, Option("--json", help="Print one JSON object to a line.")]
DryRun = Annotated[
    bool, Option("--dryrun", "--dry-run", help="Say what would be done, and change nothing.")
]
ContentType = Annotated[
    str | None, Option(metavar="TYPE", help="By default, guessed from the file's name.")
]
HumanReadable = Annotated[bool, Option("--human-readable", help="Sizes in KiB, MiB.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print errors only.")]
Resume = Annotated[
    bool, Option("--resume", help="Keep what was moved if interrupted, and go on from there.")
]
Recursive = Annotated[
    bool, Option("--recursive", "-r", help="Take everything under the folder or prefix.")
]


def parse_size(text: str) -> int:
    """As ADIOS2's users write sizes: in any case, and with KB meaning KiB."""
    match = _SIZE.fullmatch(text.strip())
    if match is None or ("." in match[1] and not match[2]):
        raise InvalidArgumentError(f"{text!r} is not a size such as 4096, 64KB or 1.5GiB")
    unit = 1 << 10 * " kmgt".index((match[2] or " ").lower())
    return int(float(match[1]) * unit)
