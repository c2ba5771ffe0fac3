"""`s3rdma du`."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from s3rdma._util.text import count_of
from s3rdma.cli.filtering import Exclude, Include, filter_of
from s3rdma.cli.options import AsJson, Connection, HumanReadable, S3Url, with_connection
from s3rdma.cli.output import human_size, say, say_json
from s3rdma.cli.running import run_with_client
from s3rdma.errors import NotFoundError

if TYPE_CHECKING:
    from s3rdma.client import Client


@with_connection
def du(
    connection: Connection,
    context: Context,
    urls: Annotated[
        list[str] | None,
        Argument(help="One s3://bucket/prefix, or several. By default, each bucket."),
    ] = None,
    depth: Annotated[
        int, Option("--depth", "-d", min=0, metavar="N", help="Show folders this many levels down.")
    ] = 0,
    exclude: Exclude = None,
    include: Include = None,
    human_readable: HumanReadable = False,
    as_json: AsJson = False,
) -> None:
    """Add up the sizes of the objects in a bucket or a folder."""
    from s3rdma.trees.pair import objects_under

    given = [S3Url.parse(url) for url in urls or ()]
    wanted = filter_of(context, exclude, include)

    def show(url: str, size: int, objects: int) -> None:
        if as_json:
            say_json(url=url, objects=objects, size=size)
        else:
            amount = human_size(size) if human_readable else size
            say(f"{amount:>14} {count_of(objects, 'object'):>18}  {url}")

    async def add_up(client: "Client", url: S3Url) -> None:
        folder, is_empty = url.as_folder(), True
        sizes, counts = Counter[str](), Counter[str]()
        async for item in objects_under(client, *folder):
            is_empty = False
            for name in _folders_of(item.name, depth) if wanted.includes(item.name) else ():
                sizes[name] += item.size
                counts[name] += 1
        if is_empty and url.key:
            return show(str(url), await _size_of_object(client, url), 1)
        for name in [*sorted(counts.keys() - {""}), ""]:
            show(f"{folder}{name}", sizes[name], counts[name])
        return None

    async def work(client: "Client") -> None:
        for url in given or [S3Url(bucket.name) for bucket in await client.list_buckets()]:
            await add_up(client, url)

    run_with_client(connection, work)


def _folders_of(name: str, depth: int) -> list[str]:
    """The root, and those down to `depth`."""
    folders = [""]
    for part in name.split("/", depth)[:-1]:
        folders.append(f"{folders[-1]}{part}/")
    return folders


async def _size_of_object(client: "Client", url: S3Url) -> int:
    try:
        return (await client.head(*url)).size
    except NotFoundError:
        raise NotFoundError(f"there is nothing at or under {url}") from None
