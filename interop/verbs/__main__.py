"""`python -m interop.verbs [pytest options]`: the tests that need real verbs.

They run on this host if it has an RDMA device, and otherwise in a SoftRoCE guest.
"""

import compileall
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
CACHE = PROJECT / ".cache" / "verbs"
IN_GUEST = "--in-guest"


def main(arguments):
    os.chdir(PROJECT)
    if not any(Path("/sys/class/infiniband").glob("*")):
        if IN_GUEST in arguments:
            sys.exit("The guest has no RDMA device.")
        return _run_in_guest(arguments)
    if not importlib.util.find_spec("pyverbs"):
        _borrow_system_pyverbs()

    from interop.verbs.session import run_tests

    return run_tests([each for each in arguments if each != IN_GUEST], IN_GUEST in arguments)


def _run_in_guest(arguments):
    from interop.verbs.guest import run_in_guest
    from interop.verbs.image import Image

    image = Image(CACHE)
    image.build()
    _compile_ahead(image)
    command = [sys.executable, "-m", "interop.verbs", IN_GUEST, *arguments]
    return run_in_guest(image, command, cwd=PROJECT, environment={"PYTHONPATH": image.pyverbs})


def _compile_ahead(image):
    """The guest compiles slowly, and cannot keep the result."""
    for package in ("s3rdma", "signing"):
        compileall.compile_dir(package, quiet=1)
    collect = ["-m", "pytest", "--collect-only", "interop/test_transfers.py", "interop/verbs"]
    environment = {"PYTHONPATH": image.pyverbs, "PATH": os.defpath}
    subprocess.run([sys.executable, *collect], env=environment, capture_output=True)


def _borrow_system_pyverbs():
    """That package alone: the system's others must not hide those of this environment."""
    ask = ["/usr/bin/python3", "-c", "import pyverbs; print(*pyverbs.__path__)"]
    found = subprocess.run(ask, capture_output=True, text=True).stdout.strip()
    if not found:
        sys.exit("This host has an RDMA device: install python3-pyverbs to test on it.")
    link = CACHE / "system" / "pyverbs"
    link.parent.mkdir(parents=True, exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(found)
    sys.path.append(str(link.parent))
    os.environ["PYTHONPATH"] = str(link.parent)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
