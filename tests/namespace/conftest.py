"""The suite runs on SQLite or, under `make test-stores`, on PostgreSQL."""

import itertools
import os
import secrets

import pytest
import sqlalchemy

from s3rdma import namespace
from s3rdma.testing import Server
from tests.namespace.support import Site

POSTGRESQL = os.environ.get("S3RDMA_TEST_POSTGRESQL")


@pytest.fixture(scope="module")
def server():
    with Server(buckets=["bucket"]) as server:
        yield server


@pytest.fixture
def new_store(tmp_path):
    """Gives the URL of a database that has never been used."""
    numbers = itertools.count()

    def sqlite():
        return f"sqlite:///{tmp_path}/names-{next(numbers)}.db"

    def postgresql():
        schema = f"test_{secrets.token_hex(8)}"
        execute(POSTGRESQL, f"CREATE SCHEMA {schema}")
        return f"{POSTGRESQL}?options=-csearch_path%3D{schema}"

    return postgresql if POSTGRESQL else sqlite


def execute(store, *statements):
    engine = sqlalchemy.create_engine(store.replace("postgresql:", "postgresql+psycopg:"))
    with engine.begin() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)
    engine.dispose()


@pytest.fixture(name="execute")
def execute_fixture():
    return execute


@pytest.fixture
def prefix():
    return secrets.token_hex(4)


@pytest.fixture
def site(client, prefix, new_store):
    return Site(client, prefix, new_store)


@pytest.fixture
async def tree(site):
    async with namespace.open(site.client, "bucket", site.prefix, store=site.store) as tree:
        yield tree
