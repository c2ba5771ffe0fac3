"""The servers that the suite knows, and what each cannot do."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KnownServer:
    name: str
    has_rdma: bool = True

    def limit_on(self, test):
        return None


UNKNOWN = KnownServer("other")
KNOWN = {}


def recognise(headers):
    return UNKNOWN
