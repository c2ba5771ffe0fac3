"""Real mounts, by the real command."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from ctypes.util import find_library
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FUSERMOUNT = shutil.which("fusermount3") or shutil.which("fusermount")
LIBRARIES = [name for name in ("fuse", "fuse3") if find_library(name)] or [""]


def no_fuse(reason):
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(f"CI must run the mount tests, but {reason}")
    pytest.skip(reason)


@contextmanager
def mounted(source, *options, stop=signal.SIGINT):
    """Afterwards, the file `log` has what the command printed."""
    command = [sys.executable, "-m", "s3rdma", "mount", source, "view", *options]
    with (
        open("log", "w") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as process,
    ):
        try:
            if not process.stdout.readline().startswith("Mounted"):
                refusal = Path("log").read_text()
                if "Operation not permitted" in refusal or "Permission denied" in refusal:
                    no_fuse(f"mounting is not allowed here: {refusal}")
                pytest.fail(refusal)
            yield Path("view")
            if stop:
                process.send_signal(stop)
            else:
                subprocess.run([FUSERMOUNT, "-u", "view"], check=True)
            log.write(process.communicate(timeout=60)[0])
            assert (process.returncode, os.listdir("view")) == (0, [])
        finally:
            process.kill()
            subprocess.run([FUSERMOUNT, "-uzq", "view"], check=False)


def assert_adios2_reads(path):
    """In a process of its own, since ADIOS2 waits for ever on a file that is short."""
    code = f"from tests.adios.datasets import *; assert_reads({str(path.absolute())!r})"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, timeout=120)


def refusal(*arguments):
    """In a process of its own, so that a mount that wrongly succeeds cannot hang the tests."""
    command = [sys.executable, "-m", "s3rdma", "mount", *arguments]
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    finally:
        subprocess.run([FUSERMOUNT, "-uzq", arguments[1]], check=False)
    assert result.returncode
    return result.stderr
