"""`s3rdma serve`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from s3rdma.server.behaviour import Behaviour


def serve(
    host: Annotated[str, Option(help="Address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(help="Port to listen on; 0 takes a free one.")] = 9000,
    data: Annotated[Path | None, Option(help="Keep objects in this folder, not in memory.")] = None,
    store: Annotated[
        str | None,
        Option(
            metavar="URL", help="Keep objects in this Valkey or Redis, which servers may share."
        ),
    ] = None,
    bucket: Annotated[list[str] | None, Option(help="Create this bucket; may be repeated.")] = None,
    behaviour: Annotated[Behaviour, Option(help="How to answer a token.")] = Behaviour.ACCEPTS,
    rdma: Annotated[
        Literal["shm", "rc", "off"],
        Option(help="Tokens to take: shm on loopback only, rc with an RDMA device."),
    ] = "shm",
    also_dial: Annotated[
        list[str] | None,
        Option(
            metavar="NETWORK",
            help="Let rc tokens name these addresses, besides the request's own; may be repeated.",
        ),
    ] = None,
    access_key: Annotated[str | None, Option(help="The one access key; by default s3rdma.")] = None,
    secret_key: Annotated[
        str | None, Option(help="Its secret; by default s3rdma-secret, on loopback only.")
    ] = None,
    certificate: Annotated[Path | None, Option(help="Serve https with this PEM file.")] = None,
    private_key: Annotated[Path | None, Option(help="Its key, if in another file.")] = None,
) -> None:
    """Run an S3 server for development and tests. It is not for production."""
    import asyncio
    import signal

    from s3rdma.server.service import DEFAULT_CREDENTIALS, Service
    from s3rdma_signing import Credentials

    access_key = DEFAULT_CREDENTIALS.access_key if access_key is None else access_key
    secret_key = DEFAULT_CREDENTIALS.secret_key if secret_key is None else secret_key
    service = Service(
        host=host,
        port=port,
        data=data,
        store=store,
        credentials=Credentials(access_key, secret_key),
        behaviour=behaviour,
        rdma=rdma,
        also_dial=also_dial or (),
        buckets=bucket or (),
        certificate=certificate,
        private_key=private_key,
    )
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: service.stop())
    is_default = secret_key == DEFAULT_CREDENTIALS.secret_key
    print(
        f"Listening on {service.endpoint_url}",
        "For development and tests, not for production.",
        f"Access key: {access_key}" + (f"; secret key: {secret_key}" if is_default else ""),
        f"Objects are kept in {_place(data, store)}.",
        f"Behaviour: {behaviour}; tokens taken: {rdma if service.app.initiators else 'none'}.",
        sep="\n",
        flush=True,
    )
    asyncio.run(service.serve())


def _place(data: Path | None, store: str | None) -> str:
    if store is None:
        return str(data or "memory, and are lost on exit")
    from s3rdma.server.store.valkey import without_password

    return without_password(store)
