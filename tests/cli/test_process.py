"""What only a process of its own can show: pipes, signals, terminals and imports."""

import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from s3rdma.cli.app import COMMANDS
from tests.support.data import MIB, noise, operations


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_help_imports_nothing_slow():
    slow = {"anyio", "awscrt", "botocore", "httpx", "numpy", "rich", "starlette", "uvicorn"}
    done = python(f"""
import sys
from s3rdma.cli.app import COMMANDS, run
for arguments in [[], ["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)]:
    assert run(arguments) == 0, arguments
    assert not {slow} & sys.modules.keys(), (arguments, {slow} & sys.modules.keys())
""")
    assert done.stderr == ""
    assert all(f"Usage: s3rdma {name} " in done.stdout for name in COMMANDS)


def test_without_the_extra_it_says_how_to_install_it():
    done = python("import sys; sys.modules['typer'] = None; import s3rdma.__main__")
    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert "pip install 's3rdma[cli]'" in line


def test_standard_input_is_uploaded(spawn, bucket):
    process = spawn("cp", "-", "s3://bucket/k", "--rdma", "shm")
    out, err = process.communicate(noise(9 * MIB))
    assert (process.returncode, err) == (0, b"")
    assert out.endswith(b"9,437,184 bytes by shm (shared memory)\n")
    assert bucket.contents() == {"k": noise(9 * MIB)}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_aborts_the_upload(spawn, server, bucket, number):
    bucket.fill({"k": b"old"})
    process = spawn("cp", "-", "s3://bucket/k")
    process.stdin.write(noise(9 * MIB))
    process.stdin.flush()
    while "UploadPart" not in operations(server):
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(number)
    assert process.wait() == 128 + number  # With its input still open.
    assert process.stderr.read() == b""
    assert bucket.contents() == {"k": b"old"}
    assert "Uploads" not in bucket.s3.list_multipart_uploads(Bucket="bucket")


def test_a_reader_that_leaves_early_is_no_error_to_show(spawn, bucket):
    bucket.fill({"k": noise(MIB)})
    process = spawn("cat", "s3://bucket/k")
    assert process.stdout.read(10) == noise(MIB)[:10]
    process.stdout.close()
    assert (process.wait(), process.stderr.read()) == (141, b"")


def test_a_terminal_gets_a_bar_and_a_pipe_beside_it_does_not(spawn, bucket, monkeypatch):
    bucket.fill({"k": noise(MIB)})
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    process = spawn("cp", "s3://bucket/k", "f", stderr=terminal)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", 0) as file, suppress(OSError):  # Linux ends a terminal with EIO.
        while piece := file.read(4096):
            shown += piece
    assert b"100%" in shown
    assert b"1.0/1.0 MiB" in shown
    first, last = process.stdout.read().splitlines()
    assert first == b"download: s3://bucket/k to f"
    assert b"1,048,576 bytes by HTTP" in last


@pytest.mark.parametrize("size", [0, 1000])
def test_the_demo(cli, tmp_path, size):
    (tmp_path / "f").write_bytes(noise(size))
    outcome = cli("demo", "f")
    assert (outcome.status, outcome.err) == (0, "")
    _, accepts, declines = outcome.out.split("\n\n")
    assert all("byte for byte" in part for part in (accepts, declines))
    assert accepts.count("bytes by shm") == (3 if size else 0)
    assert declines.count("bytes by HTTP") == 3


def test_a_signal_ends_a_write_to_a_full_pipe(spawn, bucket):
    bucket.fill({"k": noise(MIB)})
    process = spawn("cat", "s3://bucket/k")
    assert process.stdout.read(1)
    process.terminate()
    assert (process.wait(), process.stderr.read()) == (143, b"")


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/stderr", "/proc/{pid}/fd/{fd}"])
def test_a_log_is_appended_to(spawn, bucket, tmp_path, name):
    bucket.fill({"k": b"object"})
    (tmp_path / "log").write_bytes(b"before ")
    with open(tmp_path / "log", "ab") as log:
        target = name.format(pid=os.getpid(), fd=log.fileno())
        assert spawn("cp", "-q", "s3://bucket/k", target, stdout=log, stderr=log).wait() == 0
    assert (tmp_path / "log").read_bytes() == b"before object"


def test_bash_completes_commands_options_and_choices(cli):
    script = f"""
PATH={os.path.dirname(sys.executable)}:$PATH
{cli("completion", "bash").out}
try() {{ COMP_WORDS=(s3rdma "$@"); COMP_CWORD=$#; _s3rdma_completion s3rdma; echo $COMPREPLY; }}
try sy; try sync a --del; try ls --rdma sh
"""
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["sync", "--delete", "shm"], "")
