"""`s3rdma namespace`."""

import sys
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from types import ModuleType
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, Typer

from s3rdma._util.text import count_of
from s3rdma.cli.options import AsJson, Connection, Quiet, Recursive, S3Url, with_connection
from s3rdma.cli.output import ExitCode, say, say_json
from s3rdma.cli.running import run_with_client
from s3rdma.errors import ConfigurationError

if TYPE_CHECKING:
    from s3rdma.client import Client
    from s3rdma.namespace import Namespace, Report

MARK = "ns:"
_READ_BYTES = 8 << 20
_FINDINGS = ("in_doubt", "unlogged", "damaged", "displaced", "missing", "unnamed", "removed")

app = Typer(
    help="Work with a tree whose names are in a database, so that renames are atomic.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Root = Annotated[
    str,
    Option(envvar="S3RDMA_NAMESPACE_ROOT", metavar="URL", help="Its data: s3://bucket/prefix."),
]
Store = Annotated[
    str,
    Option(
        envvar="S3RDMA_NAMESPACE_STORE",
        metavar="URL",
        help="Its names: sqlite:///names.db, or postgresql://user@host/database.",
    ),
]
Path = Annotated[str, Argument(help="A path in the namespace.")]


@app.command()
@with_connection
def ls(
    connection: Connection,
    root: Root,
    store: Store,
    path: Path = "",
    recursive: Recursive = False,
    as_json: AsJson = False,
) -> None:
    """List a folder, or describe a file."""

    async def work(tree: "Namespace") -> None:
        top = await tree.stat(_plain(path))
        for entry in await tree.listdir(top.path, recursive=recursive) if top.is_dir else [top]:
            if as_json:
                fields = {**asdict(entry), "modified": entry.modified.isoformat()}
                say_json(**fields, is_dir=entry.is_dir)
            else:
                size, end = ("", "/") if entry.is_dir else (entry.size, "")
                say(f"{entry.modified.astimezone():%Y-%m-%d %H:%M:%S} {size:>10} {entry.path}{end}")

    _run(connection, root, store, work)


@app.command()
@with_connection
def cat(connection: Connection, root: Root, store: Store, path: Path) -> None:
    """Write a file to standard output."""

    async def work(tree: "Namespace") -> None:
        from s3rdma._util.concurrency import in_thread

        async with tree.open(_plain(path)) as file:
            while data := await file.read(_READ_BYTES):
                await in_thread(sys.stdout.buffer.write, data)

    _run(connection, root, store, work)


@app.command()
@with_connection
def cp(
    connection: Connection,
    root: Root,
    store: Store,
    source: Annotated[str, Argument(help="A local path, or ns:PATH in the namespace.")],
    target: Annotated[str, Argument(help="The same. With -r, it takes the source's contents.")],
    recursive: Recursive = False,
    no_overwrite: Annotated[
        bool, Option("--no-overwrite", help="Fail at a file that exists in the namespace.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Copy into the namespace, out of it, or within it. Each file appears whole."""

    async def work(tree: "Namespace") -> None:
        from s3rdma.cli.commands.namespace.copying import Copy

        copy = Copy(tree, source, target, overwrite=not no_overwrite)
        summary = await copy.run(recursive=recursive)
        if not quiet:
            say(summary)

    _run(connection, root, store, work)


@app.command()
@with_connection
def mv(
    connection: Connection,
    root: Root,
    store: Store,
    source: Path,
    target: Annotated[str, Argument(help="Its whole new path, which must not exist.")],
    overwrite: Annotated[bool, Option("--overwrite", help="Let a file replace a file.")] = False,
) -> None:
    """Rename a file or a folder, atomically."""
    paths = _plain(source), _plain(target)
    _run(connection, root, store, lambda tree: tree.rename(*paths, overwrite=overwrite))


@app.command()
@with_connection
def mkdir(
    connection: Connection,
    root: Root,
    store: Store,
    path: Path,
    exist_ok: Annotated[bool, Option("--exist-ok", "-p", help="It may exist already.")] = False,
) -> None:
    """Make a folder, and the folders above it."""
    _run(connection, root, store, lambda tree: tree.mkdir(_plain(path), exist_ok=exist_ok))


@app.command()
@with_connection
def rm(
    connection: Connection, root: Root, store: Store, path: Path, recursive: Recursive = False
) -> None:
    """Delete a file or a folder, atomically."""
    _run(connection, root, store, lambda tree: tree.delete(_plain(path), recursive))


@app.command()
@with_connection
def fsck(
    connection: Connection,
    root: Root,
    store: Store,
    repair: Annotated[
        bool, Option("--repair", help="Rebuild a lost database, or amend the log from a live one.")
    ] = False,
    compact: Annotated[bool, Option("--compact", help="Replace the log with a snapshot.")] = False,
    remove_unnamed: Annotated[
        bool, Option("--remove-unnamed", help="Delete the data that no entry names.")
    ] = False,
    grace: Annotated[
        float, Option(metavar="SECONDS", help="Spare unnamed data that is younger than this.")
    ] = 86400,
    as_json: AsJson = False,
) -> None:
    """Compare the database, the log and the data. Exits with 7 if a problem remains."""
    options = {"repair": repair, "compact": compact, "remove_unnamed": remove_unnamed}

    async def work(client: "Client") -> None:
        where = S3Url.parse(root)
        report = await _namespace().fsck(client, *where, store=store, grace=grace, **options)
        if as_json:
            say_json(**asdict(report), ok=report.ok)
        else:
            _describe(report)
        if not report.ok:
            raise Exit(ExitCode.INTEGRITY)

    run_with_client(connection, work)


def _describe(report: "Report") -> None:
    for finding in _FINDINGS:
        for subject in getattr(report, finding):
            say(f"{finding.replace('_', ' ')}: {subject}")
    if report.repaired:
        state = "the database was rebuilt" if report.database_lost else "the log was amended"
    elif report.database_lost:
        state = "the database is lost or out of date; stop all writers, and run with --repair"
    elif report.unlogged or report.damaged:
        state = "the log differs from the database; run with --repair"
    else:
        state = "the log agrees with the database"
    say(f"{count_of(report.files, 'file')}, {count_of(report.folders, 'folder')}: {state}")


def _run(
    connection: Connection, root: str, store: str, work: Callable[["Namespace"], Awaitable[None]]
) -> None:
    async def with_tree(client: "Client") -> None:
        async with _namespace().open(client, *S3Url.parse(root), store=store) as tree:
            await work(tree)

    run_with_client(connection, with_tree)


def _namespace() -> ModuleType:
    try:
        from s3rdma import namespace
    except ModuleNotFoundError as error:
        raise ConfigurationError(f"{error}; pip install 's3rdma[namespace]'") from error
    return namespace


def _plain(path: str) -> str:
    return path.removeprefix(MARK)
