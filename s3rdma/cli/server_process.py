"""The embedded server in a process of its own."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from s3rdma.errors import ConfigurationError


@contextmanager
def server_process(*arguments: str) -> Iterator[tuple[str, "subprocess.Popen[str]"]]:
    """Run `s3rdma serve` on a free port. Gives its endpoint URL, and the process."""
    command = [sys.executable, "-m", "s3rdma", "serve", "--port", "0", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout is not None
            banner = process.stdout.readline()
            if not banner:
                raise ConfigurationError("the embedded server did not start")
            yield banner.split()[-1], process
        finally:
            process.terminate()
