"""The checks of this host."""

from collections.abc import Iterator, Sequence

from s3rdma.cli.commands.doctor.findings import Finding, Status
from s3rdma.errors import RdmaUnavailableError, S3RdmaError
from s3rdma.rdma import memlock
from s3rdma.rdma.ports import LINK_REMEDY, NO_DEVICE, Port
from s3rdma.rdma.verbs.binding import find_binding
from s3rdma.rdma.verbs.survey import find_ports

_BINDING_CHECK = "pyverbs"  # Programs read it by this name, whichever binding is in use.
_ONE_PART = 8 << 20  # The smallest that the client chooses.
_ALL_BUFFERS = 512 << 20  # Its default memory_limit.


def check_host() -> Iterator[Finding]:
    try:
        binding = find_binding()
    except S3RdmaError as error:
        yield Finding.failure(_BINDING_CHECK, error)
        yield Finding("devices", Status.SKIPPED, "it takes libibverbs to find them")
    else:
        yield Finding(_BINDING_CHECK, Status.OK, f"using {binding.name}: {binding.origin}")
        yield _check_devices()
    yield judge_memlock(memlock.limit())


def _check_devices() -> Finding:
    try:
        return judge_ports(find_ports())
    except RdmaUnavailableError as error:
        return Finding.failure("devices", error)


def judge_ports(ports: Sequence[Port]) -> Finding:
    if not ports:
        return Finding.failure("devices", RdmaUnavailableError(NO_DEVICE))
    active = sum(port.is_active for port in ports)
    summary = f"ports that are up: {active} of {len(ports)}"
    details = [line for port in ports for line in _describe(port)]
    if active:
        return Finding("devices", Status.OK, summary, details=details)
    return Finding("devices", Status.FAILED, summary, LINK_REMEDY, details)


def _describe(port: Port) -> Iterator[str]:
    state = "up" if port.is_active else "down"
    link = f"InfiniBand, LID {port.lid}" if port.is_infiniband else "Ethernet"
    kind = ("mlx5" if port.is_mlx5 else "not mlx5") + (", bonded" if port.is_bonded else "")
    yield f"{port.id}: {state}, {link}, MTU {port.mtu}, {kind}"
    for gid in port.gids:
        yield f"  {gid}"


def judge_memlock(limit: int | None) -> Finding:
    if limit is None:
        return Finding("memlock", Status.OK, "unlimited")
    amount = f"{limit >> 10:,} KiB"
    if limit >= _ALL_BUFFERS:
        return Finding("memlock", Status.OK, amount)
    if limit > _ONE_PART:
        summary = f"{amount}: parallel parts beyond that will go by HTTP"
        return Finding("memlock", Status.WARNING, summary, memlock.REMEDY)
    summary = f"{amount}: too little for one part of {_ONE_PART >> 20} MiB"
    return Finding("memlock", Status.FAILED, summary, memlock.REMEDY)
