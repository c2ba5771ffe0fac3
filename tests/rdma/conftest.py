import sys

import pytest


@pytest.fixture(autouse=True)
def no_pyverbs(monkeypatch):
    """So these tests come out alike on a host that has it."""
    monkeypatch.setitem(sys.modules, "pyverbs.device", None)
