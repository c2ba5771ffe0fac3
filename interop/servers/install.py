"""Installing the servers that come as packages."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from interop.servers.site import StartError

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache" / "interop"
BIN = CACHE / "venv" / "bin"
_REQUIREMENTS = Path(__file__).with_name("requirements.txt")
_CEPH_PACKAGES = ["radosgw", "ceph-mon", "ceph-osd"]


def from_pypi():
    """Into an environment of their own, since moto's dependencies are not the project's."""
    installed = BIN.parent / _REQUIREMENTS.name
    wanted = _REQUIREMENTS.read_text()
    if installed.exists() and installed.read_text() == wanted:
        return
    print(f"Installing SeaweedFS, rclone and moto in {BIN.parent.relative_to(ROOT)}", flush=True)
    _run(sys.executable, "-m", "venv", "--clear", BIN.parent)
    _run(BIN / "python", "-m", "pip", "install", "--requirement", _REQUIREMENTS)
    installed.write_text(wanted)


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


def _run(*command):
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise StartError(f"{command[0]} is needed to install it, and was not found") from None
    except subprocess.CalledProcessError as error:
        raise StartError(f"{' '.join(map(str, command))} failed:\n{error.stderr[-2000:]}") from None
