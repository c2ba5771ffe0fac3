from s3rdma import namespace


class Site:
    """One test's namespace."""

    def __init__(self, client, prefix, new_store):
        self.client, self.prefix, self.store = client, prefix, new_store()
        self._new_store = new_store

    def open(self, store=None):
        return namespace.open(self.client, "bucket", self.prefix, store=store or self.store)

    def fsck(self, **options):
        return namespace.fsck(self.client, "bucket", self.prefix, store=self.store, **options)

    def lose_database(self):
        self.store = self._new_store()

    async def keys(self, folder):
        return [entry.key async for entry in self.client.list("bucket", f"{self.prefix}/{folder}")]

    async def contents(self):
        async with self.open() as tree:
            return await contents(tree)

    async def rebuild(self):
        self.lose_database()
        report = await self.fsck(repair=True)
        assert (report.database_lost, report.repaired, report.missing) == (True, True, ())
        return report


async def contents(tree):
    """Each path's bytes, or None for a folder."""
    entries = await tree.listdir("", recursive=True)
    return {e.path: None if e.is_dir else await tree.read(e.path) for e in entries}


async def fill(tree, files):
    for path, data in files.items():
        await (tree.mkdir(path, exist_ok=True) if data is None else tree.write(path, data))
