"""Everything that touches pyverbs. Call `require_pyverbs` before importing a module from here."""

import importlib
import logging

from s3rdma.errors import RdmaUnavailableError


def require_pyverbs() -> None:
    # Importing it would set up the root logger, unless that has a handler.
    decoy = logging.NullHandler()
    logging.root.addHandler(decoy)
    try:
        importlib.import_module("pyverbs.device")
    except ImportError as error:
        raise RdmaUnavailableError(
            f"pyverbs cannot be imported ({error}); install your distribution's python3-pyverbs, "
            "and use its Python, in a virtual environment made with --system-site-packages"
        ) from None
    finally:
        logging.root.removeHandler(decoy)
