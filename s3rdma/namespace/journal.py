"""Making a change: the pending record, the transaction, and then the committed record.

The transaction is the moment at which it takes effect. So whenever a writer dies, a change that
the database has is in the log, as committed or at least as pending. Data is deleted only once the
log says for certain that nothing names it.
"""

import logging
from collections.abc import Awaitable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from s3rdma._util.concurrency import run_shielded
from s3rdma.client import Client
from s3rdma.errors import ConfigurationError, OutcomeUnknownError, PreconditionError, S3RdmaError
from s3rdma.namespace.changes import Change, Plan
from s3rdma.namespace.database import Database, Head, Transaction
from s3rdma.namespace.entries import new_id
from s3rdma.namespace.log import Log, Name, Record, begun

logger = logging.getLogger("s3rdma")


@dataclass
class Journal:
    database: Database
    log: Log
    _identity: str = ""

    def through(self, client: Client) -> Self:
        return replace(self, log=replace(self.log, client=client))

    async def attach(self) -> None:
        """Begin the log if the namespace is new. Refuse a database that is not the log's."""
        head = await self.database.read(Transaction.head)
        snapshots = await self.log.snapshots()
        records = await self.log.records(head.sequence)
        if not (snapshots or records or head.sequence):
            await self.log.write(Record(Name(0, head.identity, "snapshot"), "begin", []))
        if not snapshots:
            snapshots = await self.log.snapshots()  # Another may have begun it too.
        head = await self.database.read(Transaction.head)
        if not snapshots:
            problem = f"the log of {self.log.url} is missing"
        elif is_out_of_date(head, snapshots[-1], records):
            problem = f"{self.database.name} lacks what the log of {self.log.url} holds"
        else:
            self._identity = head.identity
            return
        raise ConfigurationError(
            f"{problem}; if the store and the endpoint are the right ones, run fsck with repair"
        )

    async def commit(self, operation: str, plan: Plan, data: str | None = None) -> None:
        """`data` is what the change gives a name to. It is deleted if the change is refused.

        Once begun, it is finished even if the caller is cancelled.
        """
        await run_shielded(self._commit(operation, plan, data))

    async def _commit(self, operation: str, plan: Plan, data: str | None) -> None:
        try:
            # It goes round again only if another change has been made meanwhile.
            while not await self._attempt(operation, plan, data):
                pass
        except S3RdmaError as error:
            if data is not None and not isinstance(error, OutcomeUnknownError):
                await _if_possible(self._delete(data))
            raise

    async def _attempt(self, operation: str, plan: Plan, data: str | None) -> bool:
        seen, intended = await self.database.read(lambda names: (names.head(), plan(names)))
        if not (intended.put or intended.remove):
            return True
        pending = Name(seen.sequence, new_id(), "pending")
        try:
            # What it removes is left out: a removal that is in doubt is never replayed.
            await self.log.write(Record(pending, operation, intended.put))
            made = await self.database.write(partial(self._apply, plan, intended, seen, data))
        except S3RdmaError as error:
            if not isinstance(error, OutcomeUnknownError):
                await _if_possible(self._delete(pending))
            raise
        if made is None:
            await _if_possible(self._delete(pending))
            return False
        sequence, change = made
        await _if_possible(self._finish(Name(sequence, pending.id, "committed"), operation, change))
        return True

    def _apply(
        self, plan: Plan, intended: Change, seen: Head, data: str | None, names: Transaction
    ) -> tuple[int, Change] | None:
        """None if the pending record no longer says what the change would do."""
        head = names.head()
        if head.identity != self._identity:
            raise ConfigurationError(f"{self.database.name} has been rebuilt; open it again")
        if data is not None and (begun(data) or 0) <= head.horizon:
            raise PreconditionError(
                "the write outlasted the grace period of an fsck that removed unnamed data; "
                "write the file again"
            )
        change = plan(names)
        if change.put != intended.put or head.checkpoint != seen.checkpoint:
            return None
        names.remove([*change.remove, *(row for row in change.put if row.version > 1)])
        names.insert(change.put)
        names.set_head(head._replace(sequence=head.sequence + 1))
        return head.sequence + 1, change

    async def _finish(self, name: Name, operation: str, change: Change) -> None:
        removed = [(row.id, row.version) for row in change.remove]
        await self.log.write(Record(name, operation, change.put, removed))
        keys = [self.log.key(row.data) for row in change.remove if row.data]
        if keys:
            await self.log.client.delete_many(self.log.bucket, keys)

    async def _delete(self, name: Name | str) -> None:
        await self.log.client.delete(self.log.bucket, self.log.key(name))


def is_out_of_date(head: Head, snapshot: Name, records: list[Name]) -> bool:
    """Whether the database is new, another's, or from a backup. `head` must be read last.

    A number that is used twice shows that a second database, or a backup, has been written to.
    """
    used = [snapshot.sequence, *(name.sequence for name in records if name.kind == "committed")]
    return snapshot.id != head.identity or max(used) > head.sequence or len(set(used)) < len(used)


async def _if_possible(step: Awaitable[None]) -> None:
    """The operation's outcome does not depend on it."""
    try:
        await step
    except S3RdmaError as error:
        logger.warning("a namespace's bucket needs an fsck: %s", error)
