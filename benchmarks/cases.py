"""The comparisons. Each prints its table, and returns its targets' rows."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import files, footprint, listing
from benchmarks.contenders import CREDENTIALS, MIB, Aiobotocore, Boto3, Crt, Floor, Obstore, S3Rdma
from benchmarks.far_server import STALL_SECONDS, far_server
from benchmarks.harness import Entry, measure
from benchmarks.nginx import Nginx
from benchmarks.report import entries_table, spread, table
from benchmarks.workloads import LARGE, LargeGets, Puts, SmallGets, fill_large

Target = tuple[str, str, str, str]
_SHM = {"rdma": "shm", "require_rdma": True}
_PEERS = {"obstore": Obstore, "awscrt": Crt, "aiobotocore": Aiobotocore, "boto3": Boto3}


def at_least(what: str, ratio: float, goal: float) -> Target:
    return what, f"{ratio:.2f}x", f"{goal:g}x or more", "met" if ratio >= goal else "MISSED"


def at_most(what: str, ratio: float, goal: float) -> Target:
    return what, f"{ratio:.2f}x", f"{goal:g}x or less", "met" if ratio <= goal else "MISSED"


def _no_target(what: str, ratio: float) -> Target:
    return what, f"{ratio:.2f}x", "", ""


def _readers(url: str, work: LargeGets, ranges: Sequence[int], **options: Any) -> list[Entry]:
    """awscrt chooses its own ranges."""
    return [
        Entry(
            f"{name}, {f'{count} ranges' if count > 1 else 'one stream'}",
            kind(url, 1, count, **options),
            work,
        )
        for name, kind in _PEERS.items()
        if kind is not Crt
        for count in ranges
    ] + [Entry("awscrt", Crt(url, 1, **options), work)]


def _least_cpu(entries: Sequence[Entry], name: str = "") -> Entry:
    return min((e for e in entries if e.name.startswith(name)), key=lambda e: e.median_cpu)


def _lead(ours: Entry, peers: Sequence[Entry]) -> float:
    """Our work per CPU second, to that of the best peer."""
    return min(peer.cpu_to(ours) for peer in peers)


@dataclass
class Cases:
    nginx: Nginx
    embedded_url: str
    repeats: int
    other: Path | None = None  # The packages of a checkout to compare with.
    panels: dict[str, list[Entry]] = field(default_factory=dict)
    gains: list[Target] = field(default_factory=list)

    def small(self) -> list[Target]:
        url = self.nginx.url
        ours = Entry("s3rdma", S3Rdma(url, 64, checksum="crc32c"), SmallGets(10_000))
        crowded = Entry(
            "s3rdma, 1,000 in flight", S3Rdma(url, 1000, checksum="crc32c"), SmallGets(10_000)
        )
        on_uvloop = Entry("s3rdma, uvloop", ours.contender, SmallGets(10_000), uvloop=True)
        tls = S3Rdma(self.nginx.tls_url, 64, checksum="crc32c", verify=self.nginx.authority)
        peers = [
            Entry("obstore, get", Obstore(url, 64), SmallGets(4000)),
            Entry("obstore, get_range", Obstore(url, 64), SmallGets(4000, "get_range")),
            Entry("awscrt", Crt(url, 64), SmallGets(4000)),
            Entry("aiobotocore", Aiobotocore(url, 64), SmallGets(1000)),
            Entry("boto3", Boto3(url, 64), SmallGets(1000)),
        ]
        variants = [crowded, on_uvloop, Entry("s3rdma, TLS", tls, SmallGets(5000))]
        self._compare("4 KiB get, 64 in flight", ours, variants, peers)
        return [
            at_least(
                "4 KiB get: requests per CPU second, to the best peer's", _lead(ours, peers), 1.5
            ),
            at_most("4 KiB get: CPU at 1,000 in flight, to that at 64", crowded.cpu_to(ours), 1.3),
        ]

    def large(self) -> list[Target]:
        url, work = self.nginx.url, LargeGets()
        ours, floor = (
            Entry("s3rdma", S3Rdma(url, 1), work),
            Entry("recv_into loop", Floor(url, 1), work),
        )
        variants = [
            floor,
            Entry("s3rdma, into a bytearray", ours.contender, LargeGets(into_bytearray=True)),
            Entry("s3rdma, part_size 256 MiB", S3Rdma(url, 1, part_size=LARGE), work),
            Entry("s3rdma, uvloop", ours.contender, work, uvloop=True),
            Entry("s3rdma, checking for a checksum", S3Rdma(url, 1, checksum="crc32c"), work),
        ]
        peers = _readers(url, LargeGets(2), (1, 8))
        self._compare("256 MiB get_into", ours, variants, peers)
        quickest = min(entry.median_seconds for entry in peers)
        return [
            at_least(
                "256 MiB get_into: bytes per CPU second, to the best peer's",
                _lead(ours, peers),
                1.25,
            ),
            at_least("The same, to aiobotocore's", _least_cpu(peers, "aio").cpu_to(ours), 2),
            at_least("Its throughput, to the best peer's", quickest / ours.median_seconds, 1),
            at_most("Its CPU, to the floor's (a stretch goal)", ours.cpu_to(floor), 1.1),
        ]

    def put(self) -> list[Target]:
        url, work = self.nginx.url, Puts(self.nginx.root / "sink")
        ours = Entry("s3rdma", S3Rdma(url, 8), work)
        summed = {"checksum": "crc32c"}
        out_of_band = S3Rdma(self.embedded_url, 8, **_SHM)
        variants = [
            Entry("s3rdma, CRC32C (the default)", S3Rdma(url, 8, **summed), work),
            Entry("s3rdma, shm (control path only)", out_of_band, Puts(None, 32)),
            Entry(
                "s3rdma, shm and CRC32C",
                S3Rdma(self.embedded_url, 8, **_SHM, **summed),
                Puts(None, 32),
            ),
        ]
        peers = [Entry(name, kind(url, 8), work) for name, kind in _PEERS.items()]
        self._compare("8 MiB put, 8 in flight", ours, variants, peers)
        return [
            at_least("8 MiB put: bytes per CPU second, to the best peer's", _lead(ours, peers), 1),
            _no_target("The same with CRC32C, to peers without", _lead(variants[0], peers)),
        ]

    def tls(self) -> list[Target]:
        url, trust = self.nginx.tls_url, {"verify": self.nginx.authority}
        reading, readers = (
            Entry("s3rdma", S3Rdma(url, 1, **trust), LargeGets(1)),
            _readers(url, LargeGets(1), (1, 8), **trust),
        )
        self._compare("256 MiB get_into over TLS", reading, [], readers)
        work = Puts(self.nginx.root / "sink", 32)
        writing = Entry("s3rdma", S3Rdma(url, 8, **trust), work)
        summed = Entry(
            "s3rdma, CRC32C (the default)", S3Rdma(url, 8, checksum="crc32c", **trust), work
        )
        writers = [Entry(name, kind(url, 8, **trust), work) for name, kind in _PEERS.items()]
        self._compare("8 MiB put over TLS", writing, [summed], writers)
        return [
            at_least(
                f"{what} over TLS: bytes per CPU second, to the best peer's",
                _lead(ours, peers),
                1.1,
            )
            for what, ours, peers in (
                ("256 MiB get_into", reading, readers),
                ("8 MiB put", writing, writers),
            )
        ]

    def far(self) -> list[Target]:
        file, work = self.nginx.root / "bench" / "large", LargeGets(1, size=64 * MIB)
        with far_server(file, work.size) as url:
            ours = Entry("s3rdma", S3Rdma(url, 1, checksum="crc32c"), work)
            peers = _readers(url, work, (16,))
            peers.append(Entry("awscrt, 5 MiB parts", Crt(url, 1, part_size=5 * MIB), work))
            measure([ours, *peers], self.repeats)
            entries_table("64 MiB get_into, 30 ms away at 80 MiB/s a connection", [ours, *peers])
        with far_server(file, work.size, stalls=True) as url:
            stalled = Entry("s3rdma", S3Rdma(url, 1), work)
            measure([stalled], min(self.repeats, 3))
        # The others are told the size and given ranges by this benchmark's own code.
        unaided = min(e.median_seconds for e in peers if e.name.startswith("awscrt"))
        told = min(entry.median_seconds for entry in peers)
        seconds = stalled.median_seconds
        return [
            at_least("Far 64 MiB get_into: speed, to awscrt's", unaided / ours.median_seconds, 1.5),
            _no_target("The same, to a peer that is told the size", told / ours.median_seconds),
            (
                f"The same with one range stalled for {STALL_SECONDS} s",
                f"{seconds:.1f} s",
                "5 s or less",
                "met" if seconds <= 5 else "MISSED",
            ),
        ]

    def out_of_band(self) -> list[Target]:
        asyncio.run(self._store_huge())
        plain, summed = (LargeGets(2, size=4 * LARGE, key=key) for key in ("huge", "summed"))
        url, default = self.embedded_url, {"checksum": "crc32c"}
        entries = [
            Entry("HTTP", S3Rdma(self.nginx.url, 1, **default), plain),
            Entry("shm", S3Rdma(url, 1, **default, **_SHM), plain),
            Entry("HTTP, verified", S3Rdma(url, 1, **default), summed),
            Entry("shm, verified", S3Rdma(url, 1, **default, **_SHM), summed),
        ]
        measure(entries, min(self.repeats, 5))
        entries_table("1 GiB get_into by s3rdma, with default settings", entries)
        http, shm, http_verified, shm_verified = entries
        return [
            at_least("1 GiB get_into: CPU over HTTP, to that out of band", http.cpu_to(shm), 15),
            at_least(
                "The same where there is a checksum to verify",
                http_verified.cpu_to(shm_verified),
                15,
            ),
        ]

    async def _store_huge(self) -> None:
        from s3rdma import Client

        huge = memoryview(bytearray(4 * LARGE))
        fill_large(huge)
        (self.nginx.root / "bench" / "huge").write_bytes(huge)
        for key, checksum in (("huge", None), ("summed", "crc32c")):
            async with Client(
                self.embedded_url, credentials=CREDENTIALS, checksum=checksum
            ) as client:
                await client.put("bench", key, huge)

    def listing(self) -> list[Target]:
        listing.compare(self.repeats)
        return []

    def boto(self) -> list[Target]:
        entries = [
            Entry(name, Boto3(self.embedded_url, 1, 32, **options), LargeGets(1))
            for name, options in (("boto3", {}), ("boto3, accelerated over shm", _SHM))
        ]
        measure(entries, self.repeats)
        entries_table("256 MiB in 32 get_object calls, from the embedded server", entries)
        return []

    def segments(self) -> list[Target]:
        seconds = asyncio.run(files.measure(self.nginx.root, self.nginx.url, self.repeats))
        rows = [(name, spread(256 / s for s in values)) for name, values in seconds.items()]
        table("256 MiB through files.open", ("Read", "MiB/s"), rows)
        whole, split, delayed, one_by_one = (
            median(seconds[name])
            for name in (files.ONE_OBJECT, files.SEGMENTED, files.DELAYED, files.DELAYED_IN_TURN)
        )
        return [
            at_least("64 segments: throughput, to one object's", whole / split, 0.9),
            at_least("With 5 ms added to each request, to one at a time", one_by_one / delayed, 5),
        ]

    def memory(self) -> list[Target]:
        peaks = footprint.file_peaks(self.embedded_url, [64 * MIB, 512 * MIB])
        rows = [
            (str(limit >> 20), "HTTP" if rdma == "off" else rdma, str(peak >> 20))
            for (limit, rdma), peak in peaks.items()
        ]
        table(
            "2 GiB upload_file and download_file", ("memory_limit, MiB", "Path", "Peak MiB"), rows
        )
        worst = max(peak / (limit + 100 * MIB) for (limit, _), peak in peaks.items())
        return [at_most("2 GiB file: peak memory, to memory_limit + 100 MiB", worst, 1)]

    def imports(self) -> list[Target]:
        seconds = footprint.import_seconds(self.repeats)
        rows = [(name, spread(s * 1e3 for s in values)) for name, values in seconds.items()]
        table("Import time", ("Client", "ms"), rows)
        return []

    def _compare(self, title: str, ours: Entry, variants: list[Entry], peers: list[Entry]) -> None:
        old = Entry("s3rdma, other checkout", ours.contender, ours.workload, packages=self.other)
        variants = [*variants, old] if self.other else variants
        measure([ours, *variants, *peers], self.repeats)
        if self.other:
            self.gains.append(at_least(f"{title}: to the other checkout", old.cpu_to(ours), 1))
        entries_table(title, [ours, *variants, *peers])
        names = dict.fromkeys(entry.name.partition(",")[0] for entry in peers)
        self.panels[title] = [ours, *(_least_cpu(peers, name) for name in names)]
