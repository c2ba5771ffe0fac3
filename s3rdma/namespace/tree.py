"""An open namespace."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Literal, Self, TypeVar, overload

from s3rdma._util.buffers import BytesLike
from s3rdma._util.localfs import PathLike
from s3rdma._util.validation import check_choice
from s3rdma.client import lifetime_of
from s3rdma.errors import IntegrityError, NotFoundError, PreconditionError
from s3rdma.files import FileReader, FileWriter
from s3rdma.files.object_sink import ObjectSink
from s3rdma.files.opening import Opening
from s3rdma.files.reader import open_reader
from s3rdma.files.sink import Target
from s3rdma.models import TransferResult
from s3rdma.namespace import changes
from s3rdma.namespace.database import Transaction
from s3rdma.namespace.entries import Entry, Path, Row, parse_path, with_paths
from s3rdma.namespace.journal import Journal
from s3rdma.namespace.log import new_data
from s3rdma.transfer.context import TransferContext

T = TypeVar("T")

_BUFFER_SIZE = 64 << 20


class Namespace:
    """A tree of files and folders. `namespace.open` makes it, and any number of tasks may share it.

    Each change is atomic, makes the folders above its target, and costs two small PUTs for the log.
    Errors are a local file system's: `FileNotFoundError`, `FileExistsError`, `IsADirectoryError`,
    `NotADirectoryError`. A change that raises `OutcomeUnknownError`, or is cancelled, may have been
    made; after any other error it has not.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._database, self._log = journal.database, journal.log
        self._client, self._bucket = journal.log.client, journal.log.bucket

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._log.url!r}>"

    async def aclose(self) -> None:
        """Disconnect from the database. The client stays open."""
        await self._database.aclose()

    @overload
    def open(self, path: str, mode: Literal["rb"] = ...) -> Opening[FileReader]: ...
    @overload
    def open(self, path: str, mode: Literal["wb", "xb"]) -> Opening[FileWriter]: ...
    def open(self, path: str, mode: str = "rb") -> Opening[FileReader] | Opening[FileWriter]:
        """Open a file, as `files.open` does.

        A reader gets the bytes that the file had when it was opened, even after a rename. If the
        file is deleted or replaced, a read may raise `PreconditionError` or `NotFoundError`.
        A written file appears whole when it is closed. "wb" replaces a file; with "xb", of all who
        write one path, the first to close wins and the others get `FileExistsError`.
        """
        check_choice("mode", mode, ("rb", "wb", "xb"))
        if mode == "rb":
            return Opening(partial(self._open_reader, parse_path(path)))
        return Opening(partial(self._open_writer, parse_path(path), mode))

    async def read(self, path: str, offset: int = 0, length: int | None = None) -> bytes:
        """Read `length` bytes from `offset`, or as many as there are, as `Client.get` does."""
        return await self._with_data(
            parse_path(path), lambda key: self._client.get(self._bucket, key, offset, length)
        )

    async def write(self, path: str, data: BytesLike, *, overwrite: bool = True) -> TransferResult:
        """Store a whole file, as `Client.put` does. `overwrite=False` is an exclusive create."""
        return await self._create(
            path, overwrite, lambda key: self._client.put(self._bucket, key, data)
        )

    async def download_file(self, path: str, local: PathLike) -> TransferResult:
        """Save a file as `local`, which is replaced atomically, or not at all."""
        return await self._with_data(
            parse_path(path), lambda key: self._client.download_file(self._bucket, key, local)
        )

    async def upload_file(
        self, local: PathLike, path: str, *, overwrite: bool = True
    ) -> TransferResult:
        """Store the file `local`. `overwrite=False` is an exclusive create."""
        return await self._create(
            path, overwrite, lambda key: self._client.upload_file(local, self._bucket, key)
        )

    async def copy(self, source: str, target: str, *, overwrite: bool = True) -> TransferResult:
        """Copy one file, inside the server. `overwrite=False` is an exclusive create."""
        origin, bucket = parse_path(source), self._bucket

        def copy_to(key: str) -> Awaitable[TransferResult]:
            return self._with_data(origin, lambda old: self._client.copy(bucket, old, bucket, key))

        return await self._create(target, overwrite, copy_to)

    async def mkdir(self, path: str, *, exist_ok: bool = False) -> None:
        """Make a folder. Of all who make one path, one wins, unless `exist_ok`."""
        await self._journal.commit(
            f"mkdir {path}", changes.mkdir(parse_path(path), exist_ok=exist_ok)
        )

    async def rename(self, source: str, target: str, *, overwrite: bool = False) -> None:
        """Give a file or a folder the path `target`. It changes one row, and copies nothing.

        Raises `FileExistsError` if `target` exists. With `overwrite`, a file may replace a file.
        """
        plan = changes.rename(parse_path(source), parse_path(target), overwrite=overwrite)
        await self._journal.commit(f"rename {source} to {target}", plan)

    async def delete(self, path: str, recursive: bool = False) -> None:
        """Delete a file, or a folder, which must be empty unless `recursive`.

        All the names go at once. Their data goes next, 1,000 files to a request.
        """
        await self._journal.commit(
            f"delete {path}", changes.delete(parse_path(path), recursive=recursive)
        )

    async def stat(self, path: str) -> Entry:
        """Describe a file or a folder. It asks only the database."""
        parsed = parse_path(path)
        row = await self._database.read(partial(changes.find, path=parsed))
        return row.entry("/".join(parsed), self._log.prefix)

    async def listdir(self, path: str = "", *, recursive: bool = False) -> list[Entry]:
        """What a folder holds at one moment, by name. It asks only the database.

        With `recursive`, each folder is followed by what it holds.
        """
        parsed = parse_path(path)

        def list_entries(names: Transaction) -> list[Entry]:
            folder = changes.find_folder(names, parsed)
            rows = names.descendants(folder) if recursive else names.children(folder)
            found = with_paths(rows, folder.id, "/".join(parsed))
            return [row.entry(path, self._log.prefix) for path, row in found]

        return await self._database.read(list_entries)

    async def _with_data(self, path: Path, use: Callable[[str], Awaitable[T]]) -> T:
        """A file may be replaced between the look-up and the request. The new one is then used."""
        find = partial(changes.find_file, path=path)
        row = await self._database.read(find)
        while True:
            key = self._log.key(str(row.data))
            try:
                return await use(key)
            except (NotFoundError, PreconditionError) as error:
                tried, row = row, await self._database.read(find)
                if row.data == tried.data:
                    if not isinstance(error, NotFoundError):
                        raise
                    # Not FileNotFoundError, which many callers take for a file never written.
                    message = f"the data of {'/'.join(path)} is missing; run fsck"
                    raise IntegrityError(message, bucket=self._bucket, key=key) from error

    async def _open_reader(self, path: Path) -> FileReader:
        file = await self._with_data(
            path, lambda key: open_reader(self._client, self._bucket, key, {}, None)
        )
        file.name = "/".join(path)
        return file

    async def _open_writer(self, path: Path, mode: str) -> FileWriter:
        key, commit = await self._begin_file(path, overwrite=mode == "wb")
        context = await lifetime_of(self._client).running()
        file = FileWriter(_Sink(Target(self._client, self._bucket, key, {}), context, commit), mode)
        file.name = "/".join(path)
        return file

    async def _create(
        self, path: str, overwrite: bool, store: Callable[[str], Awaitable[TransferResult]]
    ) -> TransferResult:
        key, commit = await self._begin_file(parse_path(path), overwrite=overwrite)
        result = await store(key)
        await commit(result.size)
        return result

    async def _begin_file(
        self, path: Path, *, overwrite: bool
    ) -> tuple[str, Callable[[int], Awaitable[None]]]:
        """The key for its data, and the call that names it. A bad path fails before any upload."""
        data = new_data()
        await self._database.read(changes.create(path, Row.new(data), overwrite=overwrite))

        async def commit(size: int) -> None:
            plan = changes.create(path, Row.new(data, size), overwrite=overwrite)
            await self._journal.commit(f"write {'/'.join(path)}", plan, data)

        return self._log.key(data), commit


class _Sink(ObjectSink):
    def __init__(
        self, target: Target, context: TransferContext, commit: Callable[[int], Awaitable[None]]
    ) -> None:
        buffer_size = min(_BUFFER_SIZE, context.options.memory_limit // 4)
        super().__init__(target, context, buffer_size)
        self._commit = commit

    async def finish(self) -> None:
        await super().finish()
        await self._commit(self.size)
