"""`s3rdma presign`."""

from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from s3rdma.cli.options import AsJson, Connection, S3Url, with_connection
from s3rdma.cli.output import say, say_json
from s3rdma.cli.running import run_with_client

if TYPE_CHECKING:
    from s3rdma.client import Client

_WEEK = 7 * 24 * 3600


@with_connection
def presign(
    connection: Connection,
    url: Annotated[str, Argument(help="s3://bucket/key")],
    expires_in: Annotated[int, Option(min=1, max=_WEEK, metavar="SECONDS")] = 3600,
    method: Annotated[Literal["GET", "PUT", "HEAD", "DELETE"], Option()] = "GET",
    as_json: AsJson = False,
) -> None:
    """Print a URL that works without credentials, for 7 days at most."""
    bucket, key = S3Url.parse(url, needs_key=True)

    async def work(client: "Client") -> None:
        signed = await client.presign(bucket, key, method=method, expires_in=expires_in)
        if as_json:
            say_json(url=signed, method=method, expires_in=expires_in)
        else:
            say(signed)

    run_with_client(connection, work)
