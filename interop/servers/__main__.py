"""Install and start each server, run the suite on it by http and by https, and stop it."""

import argparse
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from interop.servers import ceph, install, noobaa, small
from interop.servers.site import Site, StartError

LOGS = install.CACHE / "logs"


@dataclass(frozen=True)
class Recipe:
    start: Callable[[Site], str]
    prepare: Callable[[], None] = lambda: None


RECIPES = {
    "ceph": Recipe(ceph.start, install.ceph),
    "seaweedfs": Recipe(small.seaweedfs, install.from_conda_forge),
    "embedded": Recipe(small.embedded),
    "rclone": Recipe(small.rclone, install.from_conda_forge),
    "moto": Recipe(small.moto, install.from_pypi),
    "noobaa-rdma-off": Recipe(partial(noobaa.start, rdma=False), noobaa.check),
    "noobaa-no-cuobject": Recipe(partial(noobaa.start, rdma=True), noobaa.check),
    "noobaa": Recipe(partial(noobaa.start, rdma=True, shm=True), noobaa.check),
}

_preparing = {recipe.prepare: threading.Lock() for recipe in RECIPES.values()}
_stopping = threading.Event()


@dataclass
class Outcome:
    server: str
    scheme: str = ""
    version: str = ""
    counts: Counter = field(default_factory=Counter)
    note: str = ""

    def __str__(self):
        counts = self.counts
        summary = f"{counts['passed']:3} passed, {counts['limits']:2} known limits"
        text = self.note or f"{summary}, {counts['failed']} failed"
        return f"{self.server:20}{self.version:9}{self.scheme:7}{text}"


@contextmanager
def running(name):
    recipe = RECIPES[name]
    with _preparing[recipe.prepare]:
        recipe.prepare()
    with (
        tempfile.TemporaryDirectory(prefix="s3rdma-interop-") as folder,
        (LOGS / f"{name}.log").open("w") as log,
        closing(Site(Path(folder), log)) as site,
    ):
        version = recipe.start(site)
        site.wait_until_listening()
        yield site, version


def run_suite(name, site, scheme, pytest_arguments):
    report, output = site.folder / f"{scheme}.xml", LOGS / f"{name}-{scheme}.txt"
    command = [sys.executable, "-m", "pytest", "interop", "-q", "--tb=short"]
    command += ["-p", "no:cacheprovider", f"--junit-xml={report}", "--rdma=shm"]
    command += [f"--endpoint-url={site.urls[scheme]}", f"--server={name}", *pytest_arguments]
    if scheme == "https":  # The races are the server's alone, and take minutes on SeaweedFS.
        command.append("--ignore=interop/test_races.py")
    site.environment |= site.client_settings
    with output.open("w") as file:
        pytest = site.start(*command, cwd=install.ROOT, stdout=file, stderr=subprocess.STDOUT)
        while pytest.poll() is None:
            if _stopping.wait(0.1):
                raise StartError("interrupted")
    counts = count_outcomes(report) if report.exists() else Counter()
    if pytest.returncode and not counts["failed"]:
        counts["failed"] = 1
    if counts["failed"] or scheme == "http":
        print(f"\n{f' {name} by {scheme} ':#^80}\n{output.read_text()}", end="", flush=True)
    return counts


def count_outcomes(report):
    def outcome(case):
        if case.find("skipped[@type='pytest.xfail']") is not None:
            return "limits"
        # The suite never skips, so a skip counts as a failure.
        is_clean = all(case.find(tag) is None for tag in ("failure", "error", "skipped"))
        return "passed" if is_clean else "failed"

    return Counter(map(outcome, ElementTree.parse(report).iter("testcase")))


def check(name, pytest_arguments):
    if name.startswith("noobaa") and noobaa.home() is None:
        return [Outcome(name, note="not run: set NOOBAA_HOME to a built checkout of noobaa-core")]
    try:
        with running(name) as (site, version):
            return [
                Outcome(name, scheme, version, run_suite(name, site, scheme, pytest_arguments))
                for scheme in site.urls
            ]
    except (StartError, OSError) as error:
        return [Outcome(name, counts=Counter(failed=1), note=f"could not run: {error}")]


def check_all(names, pytest_arguments):
    began = time.monotonic()
    with ThreadPoolExecutor(max(2, min(4, os.cpu_count() or 1))) as pool:
        try:
            runs = list(pool.map(partial(check, pytest_arguments=pytest_arguments), names))
        finally:
            _stopping.set()
    outcomes = [outcome for run in runs for outcome in run]
    total = sum((outcome.counts for outcome in outcomes), Counter())
    print(f"\nTook {time.monotonic() - began:.0f} s. Logs are in {os.path.relpath(LOGS)}.\n")
    print(*outcomes, sep="\n")
    print(f"\n{total['passed']} passed, {total['failed']} failed")
    return 1 if total["failed"] else 0


def serve(name):
    if name.startswith("noobaa") and noobaa.home() is None:
        raise StartError("set NOOBAA_HOME to a built checkout of noobaa-core")
    with running(name) as (site, version), suppress(KeyboardInterrupt):
        settings = {"AWS_ENDPOINT_URL": site.urls["http"], **site.client_settings}
        print(f"# {name} {version}, also at {site.urls['https']}. Ctrl-C stops it.")
        print("export", *(f"{k}={shlex.quote(v)}" for k, v in settings.items()), flush=True)
        signal.pause()


def main():
    parser = argparse.ArgumentParser(
        "python -m interop.servers",
        description=__doc__,
        epilog="Arguments after -- go to pytest.",
    )
    parser.add_argument("servers", nargs="*", help=f"by default all of: {', '.join(RECIPES)}")
    parser.add_argument("--serve", action="store_true", help="only start one, and leave it up")
    words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    options = parser.parse_args(words[:split])
    if unknown := set(options.servers) - set(RECIPES):
        parser.error(f"no server is named {', '.join(unknown)}; there are {', '.join(RECIPES)}")
    if options.serve and len(options.servers) != 1:
        parser.error("--serve takes exactly one server")

    LOGS.mkdir(parents=True, exist_ok=True)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        if options.serve:
            return serve(options.servers[0])
        return check_all(dict.fromkeys(options.servers or RECIPES), words[split + 1 :])
    except StartError as error:
        return f"{options.servers[0]} did not start: {error}"
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
