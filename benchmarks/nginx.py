"""nginx on loopback, standing in for S3: it serves and stores files, and checks no signatures."""

import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import trustme

_CONFIG = """
daemon off;
master_process off;
pid {folder}/nginx.pid;
events {{ worker_connections 8192; }}
http {{
    access_log off;
    log_not_found off;
    sendfile on;
    keepalive_requests 100000000;
    keepalive_timeout 600;
    client_max_body_size 0;
    client_body_buffer_size 1m;
    client_body_temp_path {folder}/temp;
    proxy_temp_path {folder}/temp;
    fastcgi_temp_path {folder}/temp;
    uwsgi_temp_path {folder}/temp;
    scgi_temp_path {folder}/temp;
    server {{
        listen 127.0.0.1:{port} backlog=4096;
        listen 127.0.0.1:{tls_port} ssl;
        ssl_certificate {folder}/server.pem;
        ssl_certificate_key {folder}/server.pem;
        root {folder}/root;
        index index.xml;
        location ~ ^/[^/]+$ {{ try_files $uri/index.xml =404; }}
        location /sink/ {{ dav_methods PUT; add_header ETag '"0"'; }}
    }}
}}
"""


@dataclass(frozen=True)
class Nginx:
    root: Path
    url: str
    tls_url: str
    authority: Path


@contextmanager
def nginx(folder: Path) -> Iterator[Nginx]:
    program = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if program is None:
        sys.exit("The benchmarks need nginx. On Debian: apt-get install nginx-light")
    port, tls_port = _free_ports()
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    (folder / "root").mkdir()
    (folder / "nginx.conf").write_text(_CONFIG.format(folder=folder, port=port, tls_port=tls_port))
    with subprocess.Popen([program, "-e", "stderr", "-c", folder / "nginx.conf"]) as process:
        try:
            _wait_for(port, process)
            urls = f"http://127.0.0.1:{port}", f"https://127.0.0.1:{tls_port}"
            yield Nginx(folder / "root", *urls, folder / "ca.pem")
        finally:
            process.terminate()


def _free_ports() -> tuple[int, int]:
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


def _wait_for(port: int, process: "subprocess.Popen[bytes]") -> None:
    while process.poll() is None:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.02)
    sys.exit("nginx did not start")
