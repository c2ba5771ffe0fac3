import os
from pathlib import Path

import pytest

from s3rdma import ConfigurationError, SyncClient
from s3rdma.mount.filesystem import load_fuse
from tests.mount.support import FUSERMOUNT, no_fuse


@pytest.fixture
def fuse(tmp_path, monkeypatch):
    try:
        load_fuse()
        os.close(os.open("/dev/fuse", os.O_RDWR))
    except (ConfigurationError, OSError) as error:
        no_fuse(f"FUSE cannot be used: {error}")
    if FUSERMOUNT is None:
        no_fuse("fusermount is not installed")
    monkeypatch.chdir(tmp_path)
    Path("view").mkdir()


@pytest.fixture
def bucket(server):
    with SyncClient(server.endpoint_url, rdma="off") as client:
        yield client
