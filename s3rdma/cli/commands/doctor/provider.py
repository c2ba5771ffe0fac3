"""The checks of a provider that has started."""

from collections.abc import Iterator
from dataclasses import replace

from s3rdma.cli.commands.doctor.findings import Finding, Status
from s3rdma.config.rdma import RdmaSettings
from s3rdma.rdma.provider import Provider
from s3rdma.rdma.verbs.provider import VerbsProvider


def judge_provider(provider: Provider | None, settings: RdmaSettings) -> Iterator[Finding]:
    if provider is None:
        yield Finding("provider", Status.FAILED, "RDMA is turned off", "drop --rdma off")
        return
    if not isinstance(provider, VerbsProvider):
        yield Finding("provider", Status.OK, "shm: shared memory, which is not RDMA")
        return
    yield Finding("provider", Status.OK, f"{provider.name} on {provider}")
    for refusal in provider.rails.refusals:
        yield replace(Finding.failure("ports", refusal), status=Status.WARNING)
    if (count := len(provider.rails.started)) < settings.rails:
        summary = f"{count} of the {settings.rails} that were asked for"
        step = "bring more ports up, give each an IP address on RoCE, or lower rails"
        yield Finding("rails", Status.WARNING, summary, step)
    if provider.name == "rc" and (settings.mtu or settings.pkey_index):
        summary = "rc takes the MTU and the partition from the network interface"
        step = "set them on the interface, and drop mtu and pkey_index"
        yield Finding("settings", Status.WARNING, summary, step)


def settings_by_rail(provider: Provider | None, settings: RdmaSettings) -> list[RdmaSettings]:
    """For trying each of several rails alone: one that works would hide one that does not."""
    if not isinstance(provider, VerbsProvider) or len(provider.rails.started) < 2:
        return []
    ports = [rail.port_gid.port.id for rail in provider.rails.started]
    first, *others = (replace(settings, rails=1, device=name, port=port) for name, port in ports)
    return [first, *(replace(other, rc_address=None) for other in others)]
