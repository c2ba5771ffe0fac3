"""`s3rdma rm`."""

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit

from s3rdma.cli.filtering import Exclude, Include, filter_of
from s3rdma.cli.options import AsJson, Connection, DryRun, Quiet, Recursive, S3Url, with_connection
from s3rdma.cli.output import Changes, ExitCode, complain
from s3rdma.cli.running import run_with_client
from s3rdma.errors import InvalidArgumentError, NotFoundError, ResponseError
from s3rdma.trees.filters import Filter, has_wildcard

if TYPE_CHECKING:
    from s3rdma.client import Client

_KEYS_AT_ONCE = 1000
_NO_WILDCARDS = "URLs have no wildcards; use -r --exclude '*' --include PATTERN on the folder"


@with_connection
def rm(
    connection: Connection,
    context: Context,
    urls: Annotated[list[str], Argument(help="One s3://bucket/key, or several.")],
    recursive: Recursive = False,
    exclude: Exclude = None,
    include: Include = None,
    dryrun: DryRun = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Delete objects. A key that is not there is no error, unless it is a pattern or a folder."""
    targets = [S3Url.parse(url) for url in urls]
    wanted = filter_of(context, exclude, include)
    changes = Changes(dryrun=dryrun, quiet=quiet, as_json=as_json)
    for target in targets:
        if not target.key and not recursive:
            raise InvalidArgumentError(f"{target} names no object; add --recursive to empty it")

    async def remove(client: "Client", target: S3Url) -> str | None:
        """Gives the advice for a name that cannot be what was meant."""
        if recursive:
            found = await delete_under(client, target.as_folder(), changes, wanted)
            return _NO_WILDCARDS if has_wildcard(target.key) and not found else None
        if advice := await _advice_on(client, target):
            return advice
        if wanted.includes(target.key.rpartition("/")[2]):
            if not dryrun:
                await client.delete(*target)
            changes.tell("delete", target)
        return None

    mistaken = []

    async def work(client: "Client") -> None:
        for target in targets:
            if advice := await remove(client, target):
                complain(f"no key has the name {target}: {advice}")
                mistaken.append(target)

    run_with_client(connection, work)
    if mistaken:
        raise Exit(ExitCode.NOT_FOUND)


async def delete_under(
    client: "Client", folder: S3Url, changes: Changes, wanted: Filter | None = None
) -> bool:
    """Tells whether the folder had any key, wanted or not."""
    from s3rdma.trees.pair import objects_under

    keys: list[str] = []
    found = False

    async def flush() -> None:
        if not changes.dryrun:
            await client.delete_many(folder.bucket, keys)
        for key in keys:
            changes.tell("delete", S3Url(folder.bucket, key))
        keys.clear()

    async for item in objects_under(client, *folder):
        found = True
        if wanted is None or wanted.includes(item.name):
            keys.append(folder.key + item.name)
        if len(keys) == _KEYS_AT_ONCE:
            await flush()
    await flush()
    return found


async def _advice_on(client: "Client", target: S3Url) -> str | None:
    """S3 calls the deletion of any name a success, so a mistaken one must be seen beforehand."""
    with suppress(ResponseError):  # One may be allowed to delete and not to look.
        with suppress(NotFoundError):
            await client.head(*target)
            return None
        if has_wildcard(target.key):
            return _NO_WILDCARDS
        async for _ in client.list(*target.as_folder(), page_size=1):
            return "it is a folder; add --recursive"
    return None
