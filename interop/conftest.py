"""One suite for any endpoint: `pytest interop --endpoint-url URL [--rdma dc|rc|shm]`.

Credentials, region and CA bundle come from the environment, as they do for boto3.
"""

import secrets

import pytest

from interop.endpoint import Endpoint, Scratch
from interop.known import KNOWN, UNKNOWN

collect_ignore = ["verbs", "servers"]

ENDPOINT = pytest.StashKey[Endpoint]()
ANSWERS = pytest.StashKey[list[tuple[str, ...]]]()
RACES = pytest.StashKey[list[str]]()


def pytest_addoption(parser):
    add = parser.getgroup("interop").addoption
    add("--endpoint-url", help="The S3 server to test, by http or https.")
    add("--rdma", choices=["dc", "rc", "shm", "off"], default="off", help="The provider to use.")
    add("--bucket", help="Work under a new prefix of this bucket, and create no bucket.")
    add(
        "--server",
        choices=[*KNOWN, UNKNOWN.name],
        help="Whose known limits to expect. By default the server's replies tell.",
    )
    add(
        "--expect-fallback",
        action="store_true",
        help="The server has no RDMA: expect every proposal to end in HTTP.",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "rdma: sends tokens, so it is deselected without --rdma")
    config.addinivalue_line("markers", "buckets: creates one, so it is deselected with --bucket")
    config.addinivalue_line("markers", "noobaa: deselected unless it is NooBaa, with RDMA")
    config.stash[ANSWERS], config.stash[RACES] = [], []


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if not any("endpoint" in item.fixturenames for item in items) or config.option.collectonly:
        return
    if not config.option.endpoint_url:
        raise pytest.UsageError("name the server with --endpoint-url URL, or run `make interop`")
    endpoint = config.stash[ENDPOINT] = Endpoint.from_options(config.option)

    def applies(item):
        return not (
            (item.get_closest_marker("rdma") and endpoint.rdma == "off")
            or (item.get_closest_marker("buckets") and config.option.bucket)
            or (item.get_closest_marker("noobaa") and not endpoint.is_noobaa_with_rdma)
        )

    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)
    for item in items:
        if limit := endpoint.server.limit_on(item.name):
            item.add_marker(pytest.mark.xfail(reason=limit.why, raises=limit.raises, strict=True))


def pytest_report_collectionfinish(config):
    return config.stash[ENDPOINT].describe() if ENDPOINT in config.stash else []


def pytest_terminal_summary(terminalreporter, config):
    if answers := config.stash[ANSWERS]:
        terminalreporter.section("how the server answers the published protocol")
        rows = [("Request with a token", "Answer", "Effect", "The client"), *answers]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            terminalreporter.line("  ".join(map(str.ljust, row, widths)).rstrip())
    if races := config.stash[RACES]:
        terminalreporter.section("conditional writers at once")
        for line in races:
            terminalreporter.line(line)
    if limits := [report.wasxfail for report in terminalreporter.stats.get("xfailed", ())]:
        terminalreporter.section("the server's known limits")
        for why in dict.fromkeys(limits):
            terminalreporter.line(f"{limits.count(why):3}  {why}")


@pytest.fixture(scope="session")
def endpoint(pytestconfig):
    return pytestconfig.stash[ENDPOINT]


@pytest.fixture(scope="session")
def answers(pytestconfig):
    """The rows of the table that ends the run."""
    return pytestconfig.stash[ANSWERS]


@pytest.fixture(scope="session")
def races(pytestconfig):
    """The lines that say how often a race had one winner."""
    return pytestconfig.stash[RACES]


@pytest.fixture(scope="session")
def workplace(endpoint, pytestconfig):
    """The run's own bucket, or its own prefix in the one that was named."""
    with endpoint.scratch(pytestconfig.option.bucket) as place:
        yield place


@pytest.fixture
def scratch(workplace):
    """A prefix of the test's own."""
    return Scratch(workplace.boto, workplace.bucket, f"{workplace.prefix}{secrets.token_hex(4)}/")


@pytest.fixture
def bucket(scratch):
    return scratch.bucket


@pytest.fixture
def key(scratch):
    return scratch.key("object")


@pytest.fixture
async def client(endpoint):
    async with endpoint.client() as client:
        yield client


@pytest.fixture
async def http_client(endpoint):
    async with endpoint.client(rdma="off") as client:
        yield client
