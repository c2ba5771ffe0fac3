"""Running one command in a guest that has a SoftRoCE device, and no network."""

import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

GIVE_UP_SECONDS = 1800
_SYSTEM_FOLDERS = ["/usr", "/etc/alternatives", "/etc/libibverbs.d"]
# Software emulation needs no /dev/kvm, so it works alike in any container.
_QEMU = shlex.split(
    "qemu-system-x86_64 -accel tcg,thread=multi -machine q35 -cpu Nehalem -smp 2 -m 2048"
    " -nodefaults -no-user-config -nic none -display none -serial stdio -no-reboot"
)
_KERNEL_OPTIONS = (
    "console=ttyS0 loglevel=2 panic=-1 mitigations=off no_timer_check cryptomgr.notests"
    " init_on_alloc=0"
)


def run_in_guest(image, command, *, cwd, environment, folders=()):
    """The command's exit status. It sees `cwd`, `folders` and this Python, all read-only."""
    shared = _outermost([*_SYSTEM_FOLDERS, sys.base_prefix, sys.prefix, cwd, *folders])
    variables = {"PATH": "/usr/sbin:/usr/bin", "HOME": "/tmp", "LANG": "C.UTF-8", **environment}
    assignments = [f"{name}={value}" for name, value in variables.items()]
    with tempfile.TemporaryDirectory(dir=image.folder) as name:
        job = Path(name)
        image.write_ram_disk(job / "initrd")
        shutil.copy("/etc/ld.so.cache", job)
        (job / "shares").write_text("".join(f"share{n} {path}\n" for n, path in enumerate(shared)))
        line = shlex.join(["/usr/bin/env", f"--chdir={cwd}", *assignments, *command])
        (job / "run").write_text(f"{line}\necho $? > /job/status\n")

        boot = ["-kernel", image.kernel, "-initrd", job / "initrd", "-append", _KERNEL_OPTIONS]
        boot += _share("job", job)
        for n, path in enumerate(shared):
            boot += _share(f"share{n}", path, "readonly=on")
        subprocess.run([*_QEMU, *boot], stdin=subprocess.DEVNULL, timeout=GIVE_UP_SECONDS)
        if not (job / "status").exists():
            sys.exit("The guest stopped before its command had ended.")
        return int((job / "status").read_text())


def _outermost(folders):
    paths = {Path(folder) for folder in folders}
    return sorted(path for path in paths if paths.isdisjoint(path.parents))


def _share(tag, path, *options):
    escaped = str(path).replace(",", ",,")
    common = ["local", f"path={escaped}", f"mount_tag={tag}", "security_model=none"]
    return ["-virtfs", ",".join([*common, "multidevs=remap", *options])]
