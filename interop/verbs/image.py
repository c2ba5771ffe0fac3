"""The guest's kernel, RAM disk and pyverbs, made from Debian's packages, and the mlx5 stand-in."""

import lzma
import os
import platform
import re
import shutil
import stat
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

HOST_PACKAGES = [
    "busybox-static",
    "gcc",
    "ibverbs-providers",
    "iproute2",
    "libc6-dev",
    "libibverbs-dev",
    "librdmacm1",
    f"libpython{sysconfig.get_python_version()}",
    "qemu-system-x86",
]
# Debian 12's own 6.1 cannot register read-only memory, and the cloud kernels lack rxe and 9p.
KERNELS = ["linux-image-6.12-amd64", "linux-image-amd64"]
MODULES = ["virtio_pci", "9pnet_virtio", "9p", "dummy", "crc32_generic", "rdma_rxe", "rdma_ucm"]


class Image:
    """Each piece is built once, and appears in `folder` only when it is whole."""

    def __init__(self, folder):
        self.folder = folder
        self.kernel = folder / "kernel" / "vmlinuz"
        self.pyverbs = folder / "pyverbs" / "usr/lib/python3/dist-packages"
        self.standin = folder / "mlx5_standin.so"
        self._has_package_lists = False

    def build(self):
        if platform.machine() != "x86_64" or not shutil.which("apt-get"):
            sys.exit("With no RDMA device, these tests need Debian 12 or later on x86-64.")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._build_once("pyverbs", self._unpack_pyverbs)
        if not list(self.pyverbs.glob(f"pyverbs/*{sysconfig.get_config_var('EXT_SUFFIX')}")):
            sys.exit("Debian's pyverbs is for its own Python: make clean test-verbs PYTHON=python3")
        if missing := [name for name in HOST_PACKAGES if not _is_installed(name)]:
            self._apt("install", "--no-install-recommends", "--no-upgrade", *missing)
        self._build_once("kernel", self._unpack_kernel)
        source = Path(__file__).with_name("mlx5_standin.c")
        options = ["-shared", "-fPIC", "-pthread", "-O1", "-Wall", "-Wextra", "-o", self.standin]
        subprocess.run(["gcc", *options, source, "-libverbs"], check=True)

    def write_ram_disk(self, path):
        modules = sorted(self.kernel.parent.glob("*.ko"))
        programs = {"busybox": Path("/bin/busybox"), "init": Path(__file__).with_name("init.sh")}
        files = programs | {module.name: module for module in modules}
        path.write_bytes(_cpio({name: file.read_bytes() for name, file in files.items()}))

    def _build_once(self, name, build):
        if not (self.folder / name).exists():
            print(f"Fetching the guest's {name}", flush=True)
            with tempfile.TemporaryDirectory(dir=self.folder) as work:
                build(Path(work)).rename(self.folder / name)

    def _unpack_pyverbs(self, work):
        # Not installed: it depends on rdma-core, which would bring udev and upgrade systemd.
        return self._unpack("python3-pyverbs", work)

    def _unpack_kernel(self, work):
        tree = self._unpack(self._kernel_package(), work)
        kept = work / "kept"
        kept.mkdir()
        shutil.move(next(tree.glob("boot/vmlinuz-*")), kept / "vmlinuz")
        for order, (name, code) in enumerate(_modules_in_load_order(tree).items()):
            (kept / f"{order:02}-{name}.ko").write_bytes(code)
        return kept

    def _kernel_package(self):
        self._update_package_lists()
        for name in KERNELS:
            listing = subprocess.run(["apt-cache", "depends", name], capture_output=True, text=True)
            if found := re.search(r"Depends: (linux-image-\S+)", listing.stdout):
                return found[1]
        sys.exit(f"apt knows none of {', '.join(KERNELS)}.")

    def _unpack(self, package, work):
        self._apt("download", "-o", "APT::Sandbox::User=root", package, cwd=work, as_root=False)
        subprocess.run(["dpkg", "--extract", next(work.glob("*.deb")), work / "tree"], check=True)
        return work / "tree"

    def _update_package_lists(self):
        if not self._has_package_lists:
            self._has_package_lists = True
            self._apt("update")

    def _apt(self, *arguments, cwd=None, as_root=True):
        self._update_package_lists()
        sudo = ["sudo"] if as_root and os.geteuid() else []
        apt = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq", "--yes"]
        timeout = ["-o", "DPkg::Lock::Timeout=600", "-o", "Acquire::Retries=3"]
        subprocess.run([*sudo, *apt, *timeout, *arguments], cwd=cwd, check=True)


def _is_installed(package):
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}", package]
    return subprocess.run(query, capture_output=True, text=True).stdout.startswith("installed")


def _modules_in_load_order(tree):
    files = {file.name.partition(".")[0].replace("-", "_"): file for file in tree.rglob("*.ko*")}
    ordered = {}

    def visit(name):
        if name in files and name not in ordered:  # One with no file is built in.
            file = files[name]
            code = lzma.decompress(file.read_bytes()) if file.suffix == ".xz" else file.read_bytes()
            for needed in re.search(rb"depends=([\w,-]*)\0", code)[1].decode().split(","):
                visit(needed.replace("-", "_"))
            ordered[name] = code

    for name in MODULES:
        visit(name)
    return ordered


def _cpio(files):
    """An archive in the "newc" format, of executable files at its root."""
    archive = bytearray()
    for inode, (name, data) in enumerate([*files.items(), ("TRAILER!!!", b"")], 1):
        header = (inode, stat.S_IFREG | 0o755, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0)
        archive += ("070701" + "".join(f"{field:08x}" for field in header) + name + "\0").encode()
        archive += bytes(-len(archive) % 4) + data + bytes(-len(data) % 4)
    return archive
