"""`s3rdma rm`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument

from s3rdma.cli.options import AsJson, Connection, DryRun, Quiet, Recursive, S3Url, with_connection
from s3rdma.cli.output import Changes
from s3rdma.cli.running import run_with_client
from s3rdma.errors import InvalidArgumentError

if TYPE_CHECKING:
    from s3rdma.client import Client

_KEYS_AT_ONCE = 1000


@with_connection
def rm(
    connection: Connection,
    urls: Annotated[list[str], Argument(help="One s3://bucket/key, or several.")],
    recursive: Recursive = False,
    dryrun: DryRun = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Delete objects. A key that is not there is no error."""
    targets = [S3Url.parse(url) for url in urls]
    changes = Changes(dryrun=dryrun, quiet=quiet, as_json=as_json)
    for target in targets:
        if not target.key and not recursive:
            raise InvalidArgumentError(f"{target} names no object; add --recursive to empty it")

    async def work(client: "Client") -> None:
        for target in targets:
            if recursive:
                await delete_under(client, target.as_folder(), changes)
                continue
            if not dryrun:
                await client.delete(*target)
            changes.tell("delete", target)

    run_with_client(connection, work)


async def delete_under(client: "Client", folder: S3Url, changes: Changes) -> None:
    keys: list[str] = []

    async def flush() -> None:
        if not changes.dryrun:
            await client.delete_many(folder.bucket, keys)
        for key in keys:
            changes.tell("delete", S3Url(folder.bucket, key))
        keys.clear()

    async for entry in client.list(*folder):
        if entry.key.startswith(folder.key):  # Whatever the server makes of the prefix.
            keys.append(entry.key)
        if len(keys) == _KEYS_AT_ONCE:
            await flush()
    await flush()
