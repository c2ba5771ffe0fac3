"""NooBaa, from the built checkout that NOOBAA_HOME names, in its non-containerized mode."""

import json
import os
import shutil
from pathlib import Path

from interop.servers.site import ACCESS_KEY, HOST, SECRET_KEY, StartError, free_port

_SHM_PRELOAD = Path(__file__).with_name("noobaa_shm.js")
# NooBaa sizes its buffer pools by this. It is small, so that a client that exhausts them shows.
_MEMORY_LIMIT = 1 << 30


def home():
    """None if NooBaa is not to be run."""
    return Path(os.environ["NOOBAA_HOME"]).resolve() if os.environ.get("NOOBAA_HOME") else None


def check():
    if not (home() / "build" / "Release" / "nb_native.node").exists():
        raise StartError(f"NOOBAA_HOME is {home()}, which is not a built checkout of noobaa-core")
    if not shutil.which("node"):
        raise StartError("put the Node that NooBaa was built with on PATH")


def start(site, *, rdma, shm=False):
    configuration = site.subfolder("configuration")
    shutil.copytree(Path(site.certificate.key).parent, configuration / "certificates")
    settings = {
        "ALLOW_HTTP": True,
        "S3_RDMA_ENABLED": rdma,
        "S3_RDMA_USE_TELEMETRY": False,
        "PROMETHEUS_ENABLED": False,
        "NSFS_TRIGGER_FSYNC": False,
        "PHONE_HOME_BASE_URL": "",
    }
    site.environment |= {
        "LOCAL_IP": HOST,
        "CONTAINER_MEM_LIMIT": str(_MEMORY_LIMIT),
        "NSFS_NC_CONF_DIR": str(configuration),
        "ENDPOINT_FORK_PORT_BASE": str(free_port()),
        # Otherwise it reads the host's disks to gather entropy.
        "DISABLE_INIT_RANDOM_SEED": "true",
        **{f"CONFIG_JS_{name}": str(value).lower() for name, value in settings.items()},
    }
    site.run(
        *("node", "src/cmd/manage_nsfs.js", "account", "add", "--name=interop"),
        f"--uid={os.getuid()}",
        f"--gid={os.getgid()}",
        f"--new_buckets_path={site.subfolder('buckets')}",
        f"--access_key={ACCESS_KEY}",
        f"--secret_key={SECRET_KEY}",
        cwd=home(),
    )
    site.start(
        *("node", *(["--require", _SHM_PRELOAD] if shm else []), "src/cmd/nsfs.js"),
        f"--http_port={site.http_port}",
        f"--https_port={site.https_port}",
        *(f"--https_port_{service}=-1" for service in ("sts", "iam", "vector")),
        cwd=home(),
    )
    return json.loads((home() / "package.json").read_text())["version"]
