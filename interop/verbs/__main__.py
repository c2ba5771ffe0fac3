"""`python -m interop.verbs [pytest options]`: the tests that need real verbs.

They run on this host if it has an RDMA device, and otherwise in a SoftRoCE guest.
`--stall [OTHER_CHECKOUT...]` runs stall.py in their place.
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
STALL = "--stall"


def main(arguments):
    os.chdir(PROJECT)
    if not any(Path("/sys/class/infiniband").glob("*")):
        if IN_GUEST in arguments:
            sys.exit("The guest has no RDMA device.")
        return _run_in_guest(arguments)
    if not importlib.util.find_spec("pyverbs"):
        _borrow_system_pyverbs()

    from interop.verbs.session import isolate_environment, run_tests

    isolate_environment()
    in_guest, arguments = IN_GUEST in arguments, [each for each in arguments if each != IN_GUEST]
    if arguments[:1] == [STALL]:
        from interop.verbs.stall import compare

        return compare([*arguments[1:], str(PROJECT)])
    return run_tests(arguments, in_guest)


def _run_in_guest(arguments):
    from interop.verbs.guest import run_in_guest
    from interop.verbs.headers import check_layouts
    from interop.verbs.image import Image

    image = Image(CACHE)
    image.build()
    check_layouts()
    checkouts = arguments[1:] if arguments[:1] == [STALL] else []
    _compile_ahead(image, checkouts)
    command = [sys.executable, "-m", "interop.verbs", IN_GUEST, *arguments]
    environment = {"PYTHONPATH": _python_path(image), "LD_PRELOAD": image.standin}
    return run_in_guest(image, command, cwd=PROJECT, environment=environment, folders=checkouts)


def _python_path(image):
    return os.pathsep.join(map(str, [image.pyverbs, PROJECT / "signing"]))


def _compile_ahead(image, other_checkouts):
    """The guest compiles slowly, and cannot keep the result."""
    for checkout in (PROJECT, *other_checkouts):
        for package in ("s3rdma", "signing"):
            compileall.compile_dir(Path(checkout, package), quiet=1)
    collect = ["-m", "pytest", "--collect-only", "interop/test_transfers.py", "interop/verbs"]
    environment = {"PYTHONPATH": _python_path(image), "PATH": os.defpath}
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
