"""A namespace as an fsspec file system, with the protocol `s3rdma-ns`. It needs both extras."""

import errno
import os
import posixpath
import shutil
import weakref
from contextlib import suppress
from datetime import datetime
from typing import Any, Literal

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK, Callback
from fsspec.utils import isfilelike

from s3rdma._util.buffers import BytesLike
from s3rdma._util.validation import check_choice
from s3rdma.errors import InvalidArgumentError, NotFoundError
from s3rdma.files import SyncFileReader
from s3rdma.fsspec.options import client_options
from s3rdma.fsspec.paths import as_list, as_paths
from s3rdma.fsspec.removal import check_no_name_is_missing
from s3rdma.fsspec.transaction import Transaction
from s3rdma.fsspec.writing import WriteFile, open_file
from s3rdma.namespace import bulk, opening
from s3rdma.namespace.blocking import async_tree_of
from s3rdma.namespace.entries import Entry, parse_path, path_error
from s3rdma.sync.client import SyncClient

Info = dict[str, Any]

_MODES = {"overwrite": "wb", "create": "xb"}


class NamespaceFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """`bucket`, `prefix` and `store` are `namespace.open`'s, and other options are `Client`'s.

    `s3rdma-ns://a/b` is the path `/a/b` in the namespace. Nothing is cached.
    """

    protocol = "s3rdma-ns"
    root_marker = "/"
    transaction_type = Transaction

    def __init__(self, bucket: str, prefix: str = "", *, store: str, **options: Any) -> None:
        super().__init__()
        self.client = SyncClient(**client_options(options))
        try:
            self._tree = opening.open(self.client, bucket, prefix, store=store)
        except BaseException:
            self.client.close()
            raise
        weakref.finalize(self, self._tree.close).atexit = False

    def close(self) -> None:
        """Disconnect from the database and the server. fsspec then makes a new instance."""
        self._cache.pop(self._fs_token, None)
        self._tree.close()
        self.client.close()

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return "/" + "/".join(parse_path(super()._strip_protocol(path)))

    def info(self, path: str, **kwargs: Any) -> Info:
        return _info(self._tree.stat(self._strip_protocol(path)))

    def exists(self, path: str, **kwargs: Any) -> bool:
        return self._type(path) is not None

    def isdir(self, path: str) -> bool:
        return self._type(path) == "directory"

    def isfile(self, path: str) -> bool:
        return self._type(path) == "file"

    def modified(self, path: str) -> datetime:
        return self._tree.stat(self._strip_protocol(path)).modified

    def ls(self, path: str, detail: bool = True, **kwargs: Any) -> list[Info] | list[str]:
        try:
            infos = [*map(_info, self._tree.listdir(self._strip_protocol(path)))]
        except NotADirectoryError:
            infos = [self.info(path)]
        return infos if detail else [info["name"] for info in infos]

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = "omit",
        **kwargs: Any,
    ) -> Any:
        """Only what is missing is omitted. fsspec would take a database that is down for empty."""
        on_error = _raise_unless_missing if on_error == "omit" else on_error
        return super().walk(path, maxdepth, topdown, on_error, **kwargs)

    def mkdir(self, path: str, create_parents: bool = True, **kwargs: Any) -> None:
        if not create_parents:
            self.info(self._parent(path))
        self._tree.mkdir(self._strip_protocol(path))

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        self._tree.mkdir(self._strip_protocol(path), exist_ok=exist_ok)

    def rmdir(self, path: str) -> None:
        if self.isfile(path):
            raise path_error(errno.ENOTDIR, parse_path(self._strip_protocol(path)))
        self.rm_file(path)

    def rm_file(self, path: str) -> None:
        self._tree.delete(self._strip_protocol(path))

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """Each folder goes at once, with all that it holds."""
        for given in as_list(as_paths(path)):
            check_no_name_is_missing(given)
        if maxdepth is not None:
            super().rm(path, recursive, maxdepth)
            return
        for each in reversed(bulk.matches(self, path)):
            self._tree.delete(each, recursive)

    def rename(self, path1: str, path2: str, **kwargs: Any) -> None:
        """Unlike `mv`, it never moves into a folder: it raises if there is one at `path2`."""
        self._tree.rename(self._strip_protocol(path1), self._strip_protocol(path2), overwrite=True)

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: None = None, **kwargs: Any
    ) -> None:
        """One atomic rename for each source: into `path2` if that is a folder, or ends in a slash.

        A folder always moves whole, and is never merged with another.
        """
        if maxdepth is not None:
            raise InvalidArgumentError("a folder is renamed whole, so maxdepth does not apply")
        if isinstance(path2, list):
            if not isinstance(path1, list) or len(path1) != len(path2):
                raise InvalidArgumentError("a list of targets needs as many sources")
            moves = list(zip(path1, path2, strict=True))
        else:
            sources, target = bulk.matches(self, path1), self._strip_protocol(path2)
            is_plain = not isinstance(path1, list) and sources == [self._strip_protocol(path1)]
            if is_plain and sources == [target]:
                moves = [(target, target)]
            elif is_plain and not (str(path2).endswith("/") or self.isdir(target)):
                moves = [(sources[0], target)]
            else:
                if is_plain and str(path1).endswith("/"):  # As in `copy`, it means the contents.
                    sources = [info["name"] for info in self.listdir(path1)]
                moves = [(s, posixpath.join(target, posixpath.basename(s))) for s in sources]
        strip = self._strip_protocol
        moves = [(strip(source), strip(target)) for source, target in moves]
        if len({target for _, target in moves}) < len(moves):
            raise InvalidArgumentError("two of the sources would overwrite each other")
        if both := {s for s, _ in moves} & {t for s, t in moves if s != t}:
            raise InvalidArgumentError(f"{min(both)!r} is both a source and a target")
        for source, target in moves:
            self.rename(source, target)

    def copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **kwargs: Any,
    ) -> None:
        skips = on_error == "ignore"
        plan = bulk.plan_copy(self, path1, path2, recursive, maxdepth, skips=skips)
        for entry, place in plan:
            with suppress(*[FileNotFoundError] if skips else []):
                self.cp_file(entry.name, place)

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Callback = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        plan = bulk.plan_get(self, rpath, lpath, recursive, maxdepth)
        bulk.run(plan, self.get_file, callback, kwargs)

    def put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Callback = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        plan = bulk.plan_put(self, lpath, rpath, recursive, maxdepth)
        bulk.run(plan, self.put_file, callback, kwargs)

    def cp_file(self, path1: str, path2: str, **kwargs: Any) -> None:
        if self.isdir(path1):
            self.makedirs(path2, exist_ok=True)
        else:
            self._tree.copy(self._strip_protocol(path1), self._strip_protocol(path2))

    def pipe_file(
        self, path: str, value: BytesLike, mode: str = "overwrite", **kwargs: Any
    ) -> None:
        check_choice("mode", mode, _MODES)
        with self.open(path, _MODES[mode]) as file:
            file.write(value)

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Callback = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **kwargs: Any,
    ) -> None:
        check_choice("mode", mode, _MODES)
        if os.path.isdir(lpath):
            self.makedirs(rpath, exist_ok=True)
        elif self._intrans:
            with open(lpath, "rb") as local, self.open(rpath, _MODES[mode]) as file:
                shutil.copyfileobj(local, file)
                _report(callback, file.tell())
        else:
            path = self._strip_protocol(rpath)
            _report(callback, self._tree.upload_file(lpath, path, overwrite=mode != "create").size)

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Callback = DEFAULT_CALLBACK,
        outfile: Any = None,
        **kwargs: Any,
    ) -> None:
        if outfile is not None or isfilelike(lpath) or self.isdir(rpath):
            super().get_file(rpath, lpath, callback, outfile)
            return
        os.makedirs(os.path.dirname(lpath) or ".", exist_ok=True)
        _report(callback, self._tree.download_file(self._strip_protocol(rpath), lpath).size)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **kwargs: Any
    ) -> bytes:
        if start is None and end is None:
            return self._tree.read(self._strip_protocol(path))
        with self._tree.open(self._strip_protocol(path)) as file:
            wanted = range(file.size)[start:end]
            return file.read_at(wanted.start, len(wanted))

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: Info | None = None,
        compression: str | None = None,
        **kwargs: Any,
    ) -> Any:
        """A file to read, or to write. What is written appears, whole, when it is closed."""
        return open_file(self, path, mode, compression, **kwargs)

    def _open(
        self,
        path: str,
        mode: Literal["rb", "wb", "xb"] = "rb",
        autocommit: bool = True,
        **kwargs: Any,
    ) -> SyncFileReader | WriteFile:
        if mode == "rb":
            return self._tree.open(path, mode)
        writer = async_tree_of(self._tree).open(path, mode)
        return WriteFile(self, self.client, path, mode, lambda: writer, autocommit=autocommit)

    def _type(self, path: str) -> str | None:
        """fsspec's own tests take any error, even a database that is down, to mean "no"."""
        try:
            return str(self.info(path)["type"])
        except NotFoundError:
            return None


def _info(entry: Entry) -> Info:
    return {
        "name": f"/{entry.path}",
        "size": entry.size,
        "type": "directory" if entry.is_dir else "file",
        "mtime": entry.modified.timestamp(),
        "key": entry.key,
    }


def _raise_unless_missing(error: Exception) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _report(callback: Callback, size: int) -> None:
    callback.set_size(size)
    callback.relative_update(size)
