"""One pytest run on a machine that has an RDMA device, against `s3rdma serve --rdma rc`."""

import os
import threading
from importlib import import_module

import pytest

from s3rdma.cli.server_process import server_process

SUITES = ["interop/test_transfers.py", "interop/verbs"]
_ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "s3rdma",
    "AWS_SECRET_ACCESS_KEY": "s3rdma-secret",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_EC2_METADATA_DISABLED": "true",
    "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",  # Each takes seconds to import in the guest.
}
_SLOW_IMPORTS = ["boto3", "numpy", "s3rdma.client", "s3rdma.server.service"]
_PLUGINS = ["-ppytest_asyncio.plugin", "-ppytest_timeout", "-pno:cacheprovider"]


class Rules:
    def __init__(self, in_guest):
        self._in_guest = in_guest

    def pytest_configure(self, config):
        config.addinivalue_line("markers", "guest: changes devices, so never runs on a real host")

    def pytest_collection_modifyitems(self, config, items):
        if not self._in_guest:
            unwanted = [item for item in items if item.get_closest_marker("guest")]
            config.hook.pytest_deselected(items=unwanted)
            items[:] = [item for item in items if item not in unwanted]

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self):
        return _fail_if_skipped((yield))

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_make_collect_report(self):
        return _fail_if_skipped((yield))


def _fail_if_skipped(report):
    if report.skipped:
        report.outcome = "failed"
        report.longrepr = f"A verbs test must not be skipped: {report.longrepr}"
        vars(report).pop("wasxfail", None)
    return report


def isolate_environment():
    for name in list(os.environ):
        if name.startswith(("AWS_", "S3RDMA_VERBS")) or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(_ENVIRONMENT)


def run_tests(arguments, in_guest):
    # The guest's second core would idle while the server starts.
    preloading = threading.Thread(target=lambda: [import_module(name) for name in _SLOW_IMPORTS])
    preloading.start()
    with server_process("--rdma", "rc") as (url, _):
        preloading.join()
        target = [f"--endpoint-url={url}", "--rdma=rc"]
        options = ["-q", "--color=no", "--tb=short", *_PLUGINS, *target, *arguments]
        return pytest.main([*SUITES, *options], plugins=[Rules(in_guest)])
