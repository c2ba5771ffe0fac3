"""RDMA through rdma-core's libraries. Importing a module from here loads none of them."""

from s3rdma.rdma.verbs.binding import find_binding


def require_pyverbs() -> None:
    find_binding()
