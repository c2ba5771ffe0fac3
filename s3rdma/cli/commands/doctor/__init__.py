"""`s3rdma doctor`."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument, Exit, Option

from s3rdma._util.validation import check_bucket
from s3rdma.cli.commands.doctor.findings import Finding, Status
from s3rdma.cli.options import Connection, S3Url, with_connection
from s3rdma.cli.output import ExitCode, say, say_json
from s3rdma.config.rdma import RdmaSettings
from s3rdma.errors import InvalidArgumentError


@with_connection
def doctor(
    connection: Connection,
    url: Annotated[
        str | None,
        Argument(metavar="[s3://BUCKET[/PREFIX]]", help="Probe this bucket. Nothing is stored."),
    ] = None,
    verify: Annotated[
        bool, Option("--verify", help="Store scratch objects, read them back and delete them.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    device: Annotated[str | None, Option(metavar="NAME", help="The RDMA device.")] = None,
    port: Annotated[int | None, Option(metavar="N", help="Its port.")] = None,
    rails: Annotated[int, Option(metavar="N", help="How many ports to use at once.")] = 1,
    gid_index: Annotated[int | None, Option(metavar="N", help="The GID to use.")] = None,
    traffic_class: Annotated[int | None, Option(metavar="N", help="4 times the DSCP.")] = None,
    service_level: Annotated[int, Option(metavar="N", help="On RoCE, the priority.")] = 0,
    pkey_index: Annotated[int, Option(metavar="N", help="The partition, for dc.")] = 0,
    mtu: Annotated[int | None, Option(metavar="BYTES", help="The server's, for dc.")] = None,
    relaxed_ordering: Annotated[bool, Option(help="Let the device reorder on PCIe.")] = True,
    dc_key: Annotated[str | None, Option(metavar="HEX", help="If not ffeeddcc.")] = None,
    rc_address: Annotated[str | None, Option(metavar="IP", help="Where rc listens.")] = None,
    rc_peer: Annotated[
        list[str] | None, Option(metavar="NETWORK", help="Who else may connect; may be repeated.")
    ] = None,
) -> None:
    """Find out whether RDMA works here, and what to do if not. Exits with 6 if a check fails."""
    import asyncio

    target = None if url is None else S3Url.parse(url)
    if target is not None:
        check_bucket(target.bucket)
    elif verify:
        raise InvalidArgumentError("--verify needs a bucket, as in s3://bucket")
    settings = RdmaSettings(
        device=device,
        port=port,
        gid_index=gid_index,
        traffic_class=traffic_class,
        rails=rails,
        service_level=service_level,
        pkey_index=pkey_index,
        mtu=mtu,
        relaxed_ordering=relaxed_ordering,
        rc_address=rc_address,
        rc_peers=rc_peer or (),
        **_key_setting(dc_key),
    )
    findings: list[Finding] = []

    def note(finding: Finding) -> None:
        findings.append(finding)
        for line in () if as_json else finding.lines():
            say(line)

    asyncio.run(_examine(connection, settings, target, verify, note))
    passed = all(finding.status is not Status.FAILED for finding in findings)
    if as_json:
        say_json(ok=passed, checks=[asdict(finding) for finding in findings])
    if not passed:
        raise Exit(ExitCode.NO_RDMA)


async def _examine(
    connection: Connection,
    settings: RdmaSettings,
    target: S3Url | None,
    verify: bool,
    note: Callable[[Finding], None],
) -> None:
    from s3rdma.cli.commands.doctor.endpoint import check_store
    from s3rdma.cli.commands.doctor.host import check_host

    if connection.rdma != "shm":
        for finding in check_host():
            note(finding)
    async for finding in check_store(connection, settings, target, verify=verify):
        note(finding)


def _key_setting(text: str | None) -> dict[str, Any]:
    try:
        return {} if text is None else {"dc_key": int(text, 16)}
    except ValueError:
        raise InvalidArgumentError("--dc-key takes hexadecimal digits, such as ffeeddcc") from None
