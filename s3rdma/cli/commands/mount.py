"""`s3rdma mount`."""

import os
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from s3rdma.cli.commands.adios.prompts import Bucket, Prefix, announce, warn
from s3rdma.cli.options import Connection, S3Url, is_s3_url, parse_size, with_connection
from s3rdma.cli.output import complain, say
from s3rdma.errors import InvalidArgumentError
from s3rdma.mount.tree import Tree, View

if TYPE_CHECKING:
    from s3rdma.client import Client


@with_connection
def mount(
    connection: Connection,
    source: Annotated[str, Argument(help="s3://bucket/prefix, or an offloaded dataset's folder.")],
    mountpoint: Annotated[str, Argument(help="An empty folder.")],
    bucket: Bucket = None,
    prefix: Prefix = None,
    cache_size: Annotated[str, Option(metavar="SIZE", help="Memory for pages.")] = "256MiB",
    page_size: Annotated[str, Option(metavar="SIZE", help="The least to fetch at once.")] = "1MiB",
    listing_ttl: Annotated[
        float, Option(metavar="SECONDS", min=0, help="How long a folder's listing is trusted.")
    ] = 5.0,
    allow_other: Annotated[
        bool, Option("--allow-other", help="Let this host's other users use it too.")
    ] = False,
    view: Annotated[
        View | None,
        Option(help="List name.0, name.1, ... as objects, joined as name, or all (the default)."),
    ] = None,
    writable: Annotated[
        bool, Option("--writable", help="Let programs change the objects. It joins no segments.")
    ] = False,
) -> None:
    """Show a prefix or an offloaded ADIOS2 dataset as a folder, until Ctrl-C.

    It is read-only, unless --writable. The segments name.0, name.1, ... are also shown as one file.
    """
    import asyncio

    from anyio.from_thread import start_blocking_portal

    from s3rdma.files import PageCache
    from s3rdma.mount.dataset_tree import open_dataset
    from s3rdma.mount.filesystem import FileSystem, check_mountpoint, load_fuse, serve
    from s3rdma.mount.prefix_tree import PrefixTree
    from s3rdma.mount.writable_filesystem import WritableFileSystem
    from s3rdma.mount.writable_tree import WritableTree

    cache = PageCache(parse_size(cache_size), page_size=parse_size(page_size))
    options = {**connection.client_options(), "bucket": bucket, "prefix": prefix}
    load_fuse()
    check_mountpoint(mountpoint)
    if is_s3_url(source):
        if bucket or prefix:
            raise InvalidArgumentError("--bucket and --prefix are for a dataset, not for a URL")
        if writable and view not in (None, View.OBJECTS):
            raise InvalidArgumentError("a writable mount joins no segments; leave --view out")
    elif view or writable:
        raise InvalidArgumentError("--view and --writable are for a URL, not for a dataset")
    elif os.path.samefile(source, os.path.dirname(os.path.realpath(mountpoint))):
        raise InvalidArgumentError(f"{mountpoint} is inside the dataset; mount it elsewhere")
    else:
        announce(source, options)

    @asynccontextmanager
    async def open_tree() -> AsyncIterator[tuple[Tree, "Client"]]:
        if not is_s3_url(source):
            async with open_dataset(source, options, cache, listing_ttl, warn) as dataset:
                yield dataset, dataset.client
            return
        async with connection.client() as client:
            where = client, *S3Url.parse(source), cache, listing_ttl
            tree = (
                WritableTree(*where, warn)
                if writable
                else PrefixTree(*where, view=view or View.ALL, warn=warn)
            )
            if not await tree.names(""):
                warn(f"there is nothing under {S3Url.parse(source).as_folder()} yet")
            yield tree, client

    def on_ready() -> None:
        access = "writable" if writable else "read-only"
        say(f"Mounted {source} on {mountpoint}, {access}. Ctrl-C unmounts it.")
        sys.stdout.flush()

    with (
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(open_tree()) as (tree, client),
    ):
        kind = WritableFileSystem if writable else FileSystem
        file_system = kind(tree, portal.call(asyncio.get_running_loop), on_ready, complain)
        serve(file_system, mountpoint, allow_other=allow_other)
        say(f"Unmounted, having {'moved' if writable else 'read'} {client.stats.describe_path()}")
