"""`s3rdma namespace cp`."""

import errno
import os
import posixpath
from typing import NoReturn

from s3rdma._util.concurrency import for_each, in_thread
from s3rdma._util.counters import Counters
from s3rdma._util.text import count_of
from s3rdma.cli.commands.namespace import MARK
from s3rdma.cli.output import human_size
from s3rdma.errors import InvalidArgumentError, NotFoundError
from s3rdma.models import TransferResult
from s3rdma.namespace import Namespace
from s3rdma.trees import local
from s3rdma.trees.filters import Filter
from s3rdma.trees.inventory import Kind
from s3rdma.trees.plan import TargetFolder

_AT_ONCE = 8


class Copy:
    """It stops at the first failure."""

    def __init__(self, tree: Namespace, source: str, target: str, *, overwrite: bool) -> None:
        self._tree = tree
        self._from_tree, self._to_tree = source.startswith(MARK), target.startswith(MARK)
        self._source, self._target = source.removeprefix(MARK), target.removeprefix(MARK)
        self._overwrite = overwrite
        self._counters = Counters()
        self._size = 0
        if not (self._from_tree or self._to_tree):
            raise InvalidArgumentError(f"the source or the target must start with {MARK}")
        if any(not path or path == "-" or "://" in path for path in (source, target)):
            raise InvalidArgumentError(f"write a local file or folder, or {MARK}PATH")
        if not (overwrite or self._to_tree):
            raise InvalidArgumentError("--no-overwrite applies to a target in the namespace")

    async def run(self, *, recursive: bool) -> str:
        """Gives a line that says what was copied, and by which path."""
        source, target = self._source, self._target
        if not await self._is_folder(source, in_tree=self._from_tree):
            if target.endswith("/") or await self._is_folder(target, in_tree=self._to_tree):
                target = posixpath.join(target, posixpath.basename(source))
            files = [(source, target)]
        elif recursive:
            files = await self._prepare_folders()
        else:
            raise InvalidArgumentError(f"{source or '/'} is a folder; copy it with --recursive")
        await for_each(files, lambda ends: self._copy_file(*ends), at_once=_AT_ONCE)
        path = TransferResult(size=self._size, **self._counters.paths()).describe_path()
        if self._from_tree and self._to_tree:
            path = "copied inside the server"
        return f"{count_of(len(files), 'file')}, {human_size(self._size)}: {path}"

    async def _is_folder(self, path: str, *, in_tree: bool) -> bool:
        if not in_tree:
            return await in_thread(os.path.isdir, path)
        try:
            return (await self._tree.stat(path)).is_dir
        except NotFoundError:
            return False

    async def _prepare_folders(self) -> list[tuple[str, str]]:
        """Make the target's folders. Gives both ends of each file."""
        names = await (self._tree_names() if self._from_tree else in_thread(self._local_names))
        if not self._to_tree:
            await in_thread(lambda: [*map(TargetFolder(self._target).resolve, names)])
        for name in ["", *(name for name in names if name.endswith("/"))]:
            folder = posixpath.join(self._target, name)
            if self._to_tree:
                await self._tree.mkdir(folder, exist_ok=True)
            else:
                await in_thread(local.make_folder, folder)
        files = [name for name in names if not name.endswith("/")]
        return [(posixpath.join(self._source, n), posixpath.join(self._target, n)) for n in files]

    async def _tree_names(self) -> list[str]:
        top = (await self._tree.stat(self._source)).path
        entries = await self._tree.listdir(top, recursive=True)
        return [e.path.removeprefix(top).lstrip("/") + ("/" if e.is_dir else "") for e in entries]

    def _local_names(self) -> list[str]:
        def fail(error: Exception) -> NoReturn:
            raise error

        items = [item for item in local.scan(self._source, fail, Filter()) if item.name]
        for item in items:
            if item.kind == Kind.SPECIAL:
                raise OSError(
                    errno.EINVAL, "it is not a regular file", f"{self._source}/{item.name}"
                )
        return [item.name for item in items]

    async def _copy_file(self, source: str, target: str) -> None:
        if not self._to_tree:
            await in_thread(local.make_folder, os.path.dirname(target))
            result = await self._tree.download_file(source, target)
        elif self._from_tree:
            result = await self._tree.copy(source, target, overwrite=self._overwrite)
        else:
            result = await self._tree.upload_file(source, target, overwrite=self._overwrite)
        self._counters.add(result)
        self._size += result.size
