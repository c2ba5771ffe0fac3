"""`make test-stores`: the namespace on a real PostgreSQL, and the server on a real Valkey.

Both are installed from conda-forge into a temporary folder, and listen on loopback. Arguments go
to pytest.
"""

import os
import pwd
import secrets
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from interop.servers.install import ROOT
from interop.servers.site import HOST, Site, StartError, free_port

_PACKAGES = ["postgresql=18", "valkey-server=9"]
_SUITES = [
    "tests/namespace",
    "tests/server/test_store.py",
    "tests/server/test_objects.py",
    "tests/server/test_multipart.py",
    "tests/stores",
]
# These cases of fsspec's try its patterns, not the database, and would double the time.
_SELECTION = ["-k", "not glob_edge_cases"]


def install(prefix):
    """Not in the project's folder, which PostgreSQL's user may be unable to read."""
    command = ["micromamba", "create", "--yes", "--quiet", "--prefix", prefix]
    command += ["--override-channels", "--channel", "conda-forge", *_PACKAGES]
    try:
        subprocess.run(command, check=True, umask=0o022)
    except (OSError, subprocess.CalledProcessError) as error:
        raise StartError(f"micromamba could not install {_PACKAGES}: {error}") from None
    return prefix / "bin"


def start_valkey(site, programs):
    port, password = free_port(), secrets.token_hex(16)
    settings = site.folder / "valkey.conf"
    settings.touch(0o600)
    settings.write_text(f'bind {HOST}\nport {port}\nsave ""\nrequirepass {password}\n')
    site.start(programs / "valkey-server", settings)
    site.wait_until(lambda: port in site._listening_ports(), "Valkey to listen")
    return f"redis://:{password}@{HOST}:{port}"


def start_postgresql(site, programs, stack):
    port, password = free_port(), secrets.token_hex(16)
    home, user = site.subfolder("postgresql"), {}
    home.chmod(0o700)
    (home / "password").write_text(password)
    if os.geteuid() == 0:  # It refuses to run as root.
        nobody = pwd.getpwnam("nobody")
        user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        site.folder.chmod(0o711)
        for path in (home, home / "password"):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
    data = ["-D", home / "data"]
    login = ["--username=test", "--auth=scram-sha-256", f"--pwfile={home}/password"]
    site.run(programs / "initdb", *data, *login, "--no-sync", **user)
    address = [f"--listen_addresses={HOST}", f"--port={port}", "--unix_socket_directories="]
    server = site.start(programs / "postgres", *data, *address, "--fsync=off", **user)
    stack.callback(server.wait)
    stack.callback(server.send_signal, signal.SIGQUIT)  # A kill would leave its shared memory.
    ready = [programs / "pg_isready", "--quiet", "--host", HOST, "--port", str(port)]
    site.wait_until(lambda: subprocess.run(ready).returncode == 0, "PostgreSQL to start")
    return f"postgresql://test:{password}@{HOST}:{port}/postgres"


def main():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="s3rdma-stores-")))
        log = stack.enter_context((folder / "log").open("w"))
        site = stack.enter_context(closing(Site(folder, log)))
        try:
            programs = install(folder / "conda")
            urls = {
                "S3RDMA_TEST_VALKEY": start_valkey(site, programs),
                "S3RDMA_TEST_POSTGRESQL": start_postgresql(site, programs, stack),
            }
        except StartError as error:
            return f"{error}\n{(folder / 'log').read_text()[-2000:]}"
        command = [sys.executable, "-m", "pytest", "-q", *_SUITES, *_SELECTION, *sys.argv[1:]]
        return subprocess.run(command, cwd=ROOT, env=os.environ | urls).returncode


if __name__ == "__main__":
    sys.exit(main())
