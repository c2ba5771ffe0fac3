"""One server's folder, ports, certificate and processes, all gone when it is closed."""

import ipaddress
import itertools
import os
import random
import signal
import socket
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil
import trustme

HOST = "127.0.0.1"
# NooBaa takes only keys of these lengths.
ACCESS_KEY = "S3RDMAINTEROP0000000"
SECRET_KEY = "s3rdmaInteropSecretForLoopbackOnly000000"

_INHERITED = ("PATH", "LD_LIBRARY_PATH")
_START_SECONDS = 120
# Below the ephemeral range, so that no outgoing connection takes a port before its server does.
_PORTS = itertools.count(random.randrange(10_000, 30_000))


class StartError(Exception):
    """A server could not be installed or started."""


def free_port():
    while True:
        port = next(_PORTS)
        with socket.socket() as probe, suppress(OSError):
            probe.bind((HOST, port))
            return port


@dataclass(frozen=True)
class Certificate:
    authority: str
    chain: str
    key: str


class Site:
    """The server is to listen on both `http_port` and `https_port`."""

    def __init__(self, folder, log):
        self.folder = folder
        self.http_port, self.https_port = free_port(), free_port()
        self.urls = {
            "http": f"http://{HOST}:{self.http_port}",
            "https": f"https://{HOST}:{self.https_port}",
        }
        self.certificate = self._issue_certificate()
        # Little is inherited, so that no real credentials, proxy or user's settings are found.
        self.environment = {
            **{name: os.environ[name] for name in _INHERITED if name in os.environ},
            "HOME": str(folder),
            "TMPDIR": str(folder),
            "LANG": "C.UTF-8",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self._log = log
        self._processes = []

    @property
    def client_settings(self):
        return {
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CA_BUNDLE": self.certificate.authority,
        }

    def subfolder(self, name):
        path = self.folder / name
        path.mkdir(parents=True, exist_ok=True)
        return path

    def start(self, *command, **options):
        """Run in the background, until `close`."""
        defaults = {"cwd": self.folder, "stdout": self._log, "stderr": self._log}
        process = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            env=self.environment,
            start_new_session=True,
            **{**defaults, **options},
        )
        self._processes.append(process)
        return process

    def run(self, *command, **options):
        """Run to the end, and return what was printed."""
        process = self.start(*command, stdout=subprocess.PIPE, text=True, **options)
        try:
            output, _ = process.communicate(timeout=_START_SECONDS)
        except subprocess.TimeoutExpired:
            raise StartError(f"{command[0]} did not finish in {_START_SECONDS} s") from None
        self._processes.remove(process)
        if process.returncode:
            raise StartError(f"{command[0]} exited with {process.returncode}: {output[-500:]}")
        return output

    def wait_until(self, condition, what):
        deadline = time.monotonic() + _START_SECONDS
        while not condition():
            for process in self._processes:
                if process.poll() is not None:
                    raise StartError(f"{process.args[0]} exited with {process.returncode}")
            if time.monotonic() > deadline:
                raise StartError(f"gave up waiting for {what}")
            time.sleep(0.1)

    def wait_until_listening(self):
        wanted = {self.http_port, self.https_port}
        self.wait_until(lambda: wanted <= self._listening_ports(), "the server to listen")

    def close(self):
        for process in self._processes:
            if process.poll() is None:  # Its data is thrown away, so it need not flush.
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def _listening_ports(self):
        addresses = []
        for process in self._processes:
            with suppress(psutil.Error):
                parent = psutil.Process(process.pid)  # It may be a wrapper, as `node` often is.
                family = [parent, *parent.children(recursive=True)]
                sockets = [s for member in family for s in member.net_connections("tcp")]
                addresses += [s.laddr for s in sockets if s.status == psutil.CONN_LISTEN]
        for address in addresses:
            if not ipaddress.ip_address(address.ip).is_loopback:
                raise StartError(f"it listens beyond loopback, on {address.ip}:{address.port}")
        return {address.port for address in addresses}

    def _issue_certificate(self):
        folder, authority = self.subfolder("tls"), trustme.CA()
        issued = authority.issue_cert(HOST)
        paths = Certificate(*(str(folder / name) for name in ("ca.pem", "tls.crt", "tls.key")))
        authority.cert_pem.write_to_path(paths.authority)
        issued.cert_chain_pems[0].write_to_path(paths.chain)
        issued.private_key_pem.write_to_path(paths.key)
        return paths
