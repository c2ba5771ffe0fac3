"""What a transfer shows: a bar while it runs, a line for each job, and the path at the end."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

from typer import Exit

from s3rdma._util.counters import Counters
from s3rdma._util.text import count_of
from s3rdma.cli.locations import Job
from s3rdma.cli.output import ExitCode, complain, exit_code, human_size, say, say_json
from s3rdma.models import TransferResult


class Report:
    """With `to_stderr`, standard output is left to the data."""

    def __init__(self, *, quiet: bool, as_json: bool, to_stderr: bool) -> None:
        # On a terminal that shows the data too, a bar would write over it.
        shows_data = to_stderr and sys.stdout.isatty()
        self.has_bar = sys.stderr.isatty() and not (quiet or as_json or shows_data)
        self._quiet, self._as_json, self._to_stderr = quiet, as_json, to_stderr
        self.advance: Callable[[int], object] = lambda count: None
        self._results: list[TransferResult] = []
        self._failures: list[ExitCode] = []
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
        if not self._quiet:
            self._sum_up(time.perf_counter() - started)

    def dry_run(self, jobs: Iterable[Job]) -> None:
        for job in () if self._quiet else jobs:
            if self._as_json:
                say_json(self._file, **_ends(job), size=job.size, dryrun=True)
            else:
                say(f"(dryrun) {job.action}: {job.source} to {job.target}", self._file)

    def done(self, job: Job, result: TransferResult) -> None:
        self._results.append(result)
        self._in_server = job.action == "copy"
        if self._quiet:
            return
        if self._as_json:
            say_json(self._file, **_ends(job), etag=result.etag, **self._paths(result))
        elif not self._to_stderr:
            say(f"{job.action}: {job.source} to {job.target}")

    def failed(self, error: Exception) -> None:
        self._failures.append(exit_code(error))
        complain(error)

    def exit_if_failed(self) -> None:
        if self._failures:
            raise Exit(self._failures[0] if len(set(self._failures)) == 1 else ExitCode.FAILED)

    def _sum_up(self, seconds: float) -> None:
        total, done, failed = _add_up(self._results), len(self._results), len(self._failures)
        if self._as_json:
            counts = {"objects": done, "failed": failed, "seconds": round(seconds, 3)}
            say_json(self._file, action="total", **counts, **self._paths(total))
            return
        count = count_of(done, "object") + (f" ({failed:,} failed)" if failed else "")
        path = "copied inside the server" if self._in_server else total.describe_path()
        say(f"{count}, {human_size(total.size)} in {seconds:.2f} s: {path}", self._file)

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


def _ends(job: Job) -> dict[str, str]:
    return {"action": job.action, "source": str(job.source), "target": str(job.target)}


def _add_up(results: list[TransferResult]) -> TransferResult:
    counters = Counters()
    for result in results:
        counters.add(result)
    return TransferResult(size=sum(result.size for result in results), **counters.paths())
