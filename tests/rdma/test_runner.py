"""`make test-verbs` must not pass by running nothing."""

import subprocess
import sys

RUN = """
import sys, pytest
from interop.verbs.session import Rules
options = ["-q", "--continue-on-collection-errors", "-pno:cacheprovider", sys.argv[1]]
sys.exit(pytest.main(options, plugins=[Rules(in_guest=False)]))
"""
TESTS = """
import pytest
def test_passes(): pass
def test_skips(): pytest.skip("no device")
def test_is_excused(): pytest.xfail("known")
@pytest.mark.guest
def test_changes_devices(): raise AssertionError
"""


def test_a_skip_fails_and_a_real_host_keeps_its_devices(tmp_path, pytestconfig, monkeypatch):
    (tmp_path / "test_some.py").write_text(TESTS)
    (tmp_path / "test_none.py").write_text("import pytest; pytest.importorskip('absent')")
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")

    command = [sys.executable, "-c", RUN, tmp_path]
    run = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)

    assert run.returncode == 1
    assert "2 failed, 1 passed, 1 deselected, 1 error" in run.stdout
