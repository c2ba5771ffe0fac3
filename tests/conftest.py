import os

import httpx
import pytest
import trustme
from hypothesis import settings

from s3rdma.http import DirectTransport

pytest_plugins = ["s3rdma.testing"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def isolated_environment(monkeypatch):
    """No test may find real credentials, a proxy or the instance metadata service."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "S3RDMA_DEVICE")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    # A client that is given no endpoint by mistake fails at once, and never reaches for AWS.
    monkeypatch.setenv("AWS_ENDPOINT_URL", "no-endpoint-given")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "5")  # Or an outage would be waited out for 30 s.
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "s3rdma")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "s3rdma-secret")


@pytest.fixture
def server(s3rdma_server):
    return s3rdma_server


@pytest.fixture
async def client(server):
    async with server.client(rdma="shm", part_size=5 << 20) as client:
        yield client


@pytest.fixture(params=["direct", "httpx"])
def new_transport(request):
    """Runs a test over our transport and over httpx's own. Takes an optional SSL context."""
    if request.param == "direct":
        return lambda tls=None: DirectTransport(ssl_context=tls)
    return lambda tls=None: httpx.AsyncHTTPTransport(verify=tls or False)


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """The paths of a CA's certificate, and of a loopback server's key and chain."""
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    issued = authority.issue_cert("127.0.0.1", "::1", "localhost")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    return folder / "ca.pem", folder / "server.pem"
