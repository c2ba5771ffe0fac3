"""Settings of the verbs providers."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class RdmaSettings:
    """How `dc` and `rc` use the hardware."""

    device: str | None = None
