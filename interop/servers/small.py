"""The servers that are one program each. Every function returns its server's version."""

import importlib.metadata
import json
import re
import sys

from interop.servers.install import CONDA_BIN, PYPI_BIN
from interop.servers.site import ACCESS_KEY, HOST, SECRET_KEY, free_port


def embedded(site):
    serve = [sys.executable, "-m", "s3rdma", "serve", "--host", HOST]
    serve += ["--access-key", ACCESS_KEY, "--secret-key", SECRET_KEY]
    tls = ["--certificate", site.certificate.chain, "--private-key", site.certificate.key]
    site.start(*serve, "--port", site.http_port)
    site.start(*serve, "--port", site.https_port, *tls)
    return importlib.metadata.version("s3rdma")


def moto(site):
    serve = [PYPI_BIN / "moto_server", "--host", HOST]
    tls = ["--ssl-cert", site.certificate.chain, "--ssl-key", site.certificate.key]
    site.start(*serve, "--port", site.http_port)
    site.start(*serve, "--port", site.https_port, *tls)
    return _version(site.run(PYPI_BIN / "python", "-c", "import moto; print(moto.__version__)"))


def rclone(site):
    site.start(
        *(CONDA_BIN / "rclone", "serve", "s3", site.subfolder("data")),
        f"--addr=http://{HOST}:{site.http_port}",
        f"--addr=tls://{HOST}:{site.https_port}",
        f"--cert={site.certificate.chain}",
        f"--key={site.certificate.key}",
        f"--auth-key={ACCESS_KEY},{SECRET_KEY}",
    )
    return _version(site.run(CONDA_BIN / "rclone", "version"))


def seaweedfs(site):
    identity = {
        "name": "interop",
        "credentials": [{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}],
        "actions": ["Admin"],
    }
    (site.folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    roles = ("master", "volume", "filer")
    site.start(
        *(CONDA_BIN / "weed", "server", "-s3", f"-ip={HOST}", "-master.telemetry=false"),
        *(f"-{role}.{port}={free_port()}" for role in roles for port in ("port", "port.grpc")),
        f"-dir={site.subfolder('data')}",
        "-master.peers=none",
        "-volume.max=200",
        "-filer.localSocket=filer.sock",
        "-s3.localSocket=s3.sock",
        "-s3.config=s3.json",
        "-s3.allowDeleteBucketNotEmpty=false",
        f"-s3.port={site.http_port}",
        f"-s3.port.https={site.https_port}",
        f"-s3.port.grpc={free_port()}",
        "-s3.port.iceberg=0",
        f"-s3.cert.file={site.certificate.chain}",
        f"-s3.key.file={site.certificate.key}",
    )
    return _version(site.run(CONDA_BIN / "weed", "version"))


def _version(text):
    return re.search(r"\d+(\.\d+)+", text)[0]
