"""Installing the servers that come as packages."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from interop.servers.site import StartError

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache" / "interop"
PYPI_BIN = CACHE / "venv" / "bin"
CONDA_BIN = CACHE / "conda" / "bin"
# Pinned, since interop/known.py lists the limits of these versions.
# Flask is all that moto needs to serve S3. Its `server` extra is ten times as large.
_PYPI_PACKAGES = ["moto[s3crc32c]==5.2.7", "flask", "flask-cors"]
_CONDA_PACKAGES = ["seaweedfs==4.18", "rclone==1.73.3"]
_CEPH_PACKAGES = ["radosgw", "ceph-mon", "ceph-osd"]


def from_pypi():
    """Into an environment of their own, since moto's dependencies are not the project's."""
    create = [sys.executable, "-m", "venv", PYPI_BIN.parent]
    install = [PYPI_BIN / "python", "-m", "pip", "install", *_PYPI_PACKAGES]
    _build_once(PYPI_BIN.parent, _PYPI_PACKAGES, create, install)


def from_conda_forge():
    """Debian 12 has no SeaweedFS, and its rclone is older than `serve s3`."""
    create = ["micromamba", "create", "--yes", "--prefix", CONDA_BIN.parent]
    create += ["--override-channels", "--channel", "conda-forge", *_CONDA_PACKAGES]
    _build_once(CONDA_BIN.parent, _CONDA_PACKAGES, create)


def ceph():
    if all(map(shutil.which, _CEPH_PACKAGES)):  # Each package has a program of its own name.
        return
    names = " ".join(_CEPH_PACKAGES)
    if not shutil.which("apt-get"):
        raise StartError(f"there is no apt-get here; install {names} yourself")
    print(f"Installing Debian's {names}", flush=True)
    as_root = ["sudo"] if os.geteuid() else []
    apt = [*as_root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "--yes"]
    apt += ["--option", "DPkg::Lock::Timeout=120"]
    _run(*apt, "update")
    _run(*apt, "install", "--no-install-recommends", *_CEPH_PACKAGES)


def _build_once(folder, packages, *commands):
    record, wanted = folder / "installed.txt", " ".join(packages)
    if record.exists() and record.read_text() == wanted:
        return
    print(f"Installing {wanted} in {folder.relative_to(ROOT)}", flush=True)
    shutil.rmtree(folder, ignore_errors=True)
    for command in commands:
        _run(*command)
    record.write_text(wanted)


def _run(*command):
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise StartError(f"{command[0]} is needed to install it, and was not found") from None
    except subprocess.CalledProcessError as error:
        raise StartError(f"{' '.join(map(str, command))} failed:\n{error.stderr[-2000:]}") from None
