"""What a transfer shows: a bar while it runs, a line for each job, and the path at the end."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

from typer import Exit

from s3rdma._util.text import count_of
from s3rdma.cli.locations import Job
from s3rdma.cli.output import Changes, ExitCode, complain, exit_code, human_size, say, say_json
from s3rdma.models import TransferResult


class Report:
    """With `to_stderr`, standard output is left to the data. It keeps sums, and no list of jobs."""

    def __init__(
        self,
        *,
        quiet: bool,
        as_json: bool,
        to_stderr: bool = False,
        dryrun: bool = False,
        action: str | None = None,
    ) -> None:
        from s3rdma._util.counters import Counters  # Too slow to import for `--help`.

        # On a terminal that shows the data too, a bar would write over it.
        shows_data = to_stderr and sys.stdout.isatty()
        self.has_bar = sys.stderr.isatty() and not (quiet or as_json or shows_data or dryrun)
        self.changes = Changes(dryrun=dryrun, quiet=quiet, as_json=as_json)
        self.dryrun = dryrun
        self._quiet, self._as_json, self._to_stderr = quiet, as_json, to_stderr
        self._action = action
        self.advance: Callable[[int], object] = lambda count: None
        self.other_counts: dict[str, int] = {}  # Such as "deleted", for the last line.
        self.has_failed = False
        self._counters = Counters()
        self._objects = self._size = self._unverified = 0
        self._exit_codes: Counter[ExitCode] = Counter()
        self._in_server = False

    @property
    def _file(self) -> TextIO:
        """Looked up each time: the bar replaces both streams, to keep lines above itself."""
        return sys.stderr if self._to_stderr else sys.stdout

    @contextmanager
    def transferring(self, total_bytes: int | None) -> Iterator[None]:
        started = time.perf_counter()
        with ExitStack() as stack:
            if self.has_bar:
                self.advance = stack.enter_context(progress_bar(total_bytes))
            yield
        if not self._quiet and not self.dryrun:
            self._sum_up(time.perf_counter() - started)

    def would_do(self, job: Job) -> None:
        if self._quiet:
            return
        if self._as_json:
            say_json(self._file, **self._ends(job), size=job.size, dryrun=True)
        else:
            say(f"(dryrun) {self._line(job)}", self._file)

    def done(self, job: Job, result: TransferResult) -> None:
        self._counters.add(result)
        self._objects += 1
        self._size += result.size
        self._in_server = job.action == "copy"
        self._unverified += bool(result.size and not result.verified and not self._in_server)
        if self._quiet:
            return
        if self._as_json:
            fields = {"etag": result.etag, "verified": result.verified, **self._paths(result)}
            say_json(self._file, **self._ends(job), **fields)
        elif not self._to_stderr:
            say(self._line(job))

    def skipped(self, job: Job, reason: str) -> None:
        """It counts towards the exit status, but unlike a failure it was seen coming."""
        self._exit_codes[ExitCode.FAILED] += 1
        complain(f"skipped {job.source}: {reason}")

    def failed(self, error: Exception) -> None:
        self.has_failed = True
        self._exit_codes[exit_code(error)] += 1
        complain(error)

    def exit_if_failed(self) -> None:
        if codes := list(self._exit_codes):
            raise Exit(codes[0] if len(codes) == 1 else ExitCode.FAILED)

    def _sum_up(self, seconds: float) -> None:
        total = TransferResult(size=self._size, **self._counters.paths())
        counts = {**self.other_counts, "failed": self._exit_codes.total()}
        if self._as_json:
            fields = {"objects": self._objects, **counts, "seconds": round(seconds, 3)}
            say_json(self._file, action="total", **fields, **self._paths(total))
            return
        counts["not verified"] = self._unverified
        notes = ", ".join(f"{number:,} {name}" for name, number in counts.items() if number)
        count = count_of(self._objects, "object") + (notes and f" ({notes})")
        path = "copied inside the server" if self._in_server else total.describe_path()
        say(f"{count}, {human_size(total.size)} in {seconds:.2f} s: {path}", self._file)

    def _line(self, job: Job) -> str:
        return f"{self._action or job.action}: {job.source} to {job.target}"

    def _ends(self, job: Job) -> dict[str, str]:
        action = self._action or job.action
        return {"action": action, "source": str(job.source), "target": str(job.target)}

    def _paths(self, result: TransferResult) -> dict[str, Any]:
        return {
            "size": result.size,
            "path": "server" if self._in_server else result.path,
            "provider": result.provider,
            "rdma_bytes": result.rdma_bytes,
            "http_bytes": result.http_bytes,
            "fallbacks": dict(result.fallbacks),
        }


@contextmanager
def progress_bar(total_bytes: int | None) -> Iterator[Callable[[int], object]]:
    """On standard error. Gives the function that advances it."""
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task("", total=total_bytes)
        yield lambda count: bar.advance(task, count)
