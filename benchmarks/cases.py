"""The comparisons. Each prints its table, and returns its targets' rows."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

from benchmarks import files, footprint
from benchmarks.contenders import MIB, Aiobotocore, Boto3, Crt, Floor, Obstore, S3Rdma
from benchmarks.harness import Entry, measure
from benchmarks.nginx import Nginx
from benchmarks.report import entries_table, spread, table
from benchmarks.workloads import LARGE, LargeGets, Puts, SmallGets

Target = tuple[str, str, str, str]
_SHM = {"rdma": "shm", "require_rdma": True}


def at_least(what: str, ratio: float, goal: float) -> Target:
    return what, f"{ratio:.2f}x", f"{goal:g}x or more", "met" if ratio >= goal else "MISSED"


def at_most(what: str, ratio: float, goal: float) -> Target:
    return what, f"{ratio:.2f}x", f"{goal:g}x or less", "met" if ratio <= goal else "MISSED"


def _least_cpu(entries: Sequence[Entry], name: str = "") -> Entry:
    return min((e for e in entries if e.name.startswith(name)), key=lambda e: e.median_cpu)


@dataclass
class Cases:
    nginx: Nginx
    embedded_url: str
    repeats: int
    panels: dict[str, list[Entry]] = field(default_factory=dict)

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
        best = _least_cpu(peers).median_cpu
        return [
            at_least(
                "4 KiB get: requests per CPU second, to the best peer's",
                best / ours.median_cpu,
                1.5,
            ),
            at_most(
                "4 KiB get: CPU at 1,000 in flight, to that at 64",
                crowded.median_cpu / ours.median_cpu,
                1.3,
            ),
        ]

    def large(self) -> list[Target]:
        url, work = self.nginx.url, LargeGets()
        ours, floor = (
            Entry("s3rdma", S3Rdma(url, 1), work),
            Entry("recv_into loop", Floor(url, 1), work),
        )
        shm = Entry("s3rdma, shm (control path only)", S3Rdma(self.embedded_url, 1, **_SHM), work)
        tls = S3Rdma(self.nginx.tls_url, 1, verify=self.nginx.authority)
        variants = [
            floor,
            Entry("s3rdma, into a bytearray", ours.contender, LargeGets(into_bytearray=True)),
            Entry("s3rdma, part_size 256 MiB", S3Rdma(url, 1, part_size=LARGE), work),
            Entry("s3rdma, uvloop", ours.contender, work, uvloop=True),
            Entry("s3rdma, TLS", tls, LargeGets(1)),
            shm,
            Entry(
                "s3rdma, shm, part_size 64 MiB",
                S3Rdma(self.embedded_url, 1, part_size=64 * MIB, **_SHM),
                work,
            ),
        ]
        peers = [
            Entry(f"{name}, {label}", kind(url, 1, ranges), LargeGets(2))
            for name, kind in (("obstore", Obstore), ("aiobotocore", Aiobotocore), ("boto3", Boto3))
            for label, ranges in (("one stream", 1), ("8 ranges", 8))
        ]
        peers.insert(2, Entry("awscrt", Crt(url, 1), LargeGets(2)))
        self._compare("256 MiB get_into", ours, variants, peers)
        cpu, quickest = ours.median_cpu, min(entry.median_seconds for entry in peers)
        return [
            at_least(
                "256 MiB get_into: bytes per CPU second, to the best peer's",
                _least_cpu(peers).median_cpu / cpu,
                1.25,
            ),
            at_least("The same, to aiobotocore's", _least_cpu(peers, "aio").median_cpu / cpu, 2),
            at_least("Its throughput, to the best peer's", quickest / ours.median_seconds, 1),
            at_most("Its CPU, to the floor's (a stretch goal)", cpu / floor.median_cpu, 1.1),
            at_least("Its CPU, to that of the same read out of band", cpu / shm.median_cpu, 10),
        ]

    def put(self) -> list[Target]:
        url, work = self.nginx.url, Puts(self.nginx.root / "sink")
        ours = Entry("s3rdma", S3Rdma(url, 8), work)
        summed = {"checksum": "crc32c"}
        out_of_band = S3Rdma(self.embedded_url, 8, **_SHM)
        variants = [
            Entry("s3rdma, CRC32C (the default)", S3Rdma(url, 8, **summed), work),
            Entry(
                "s3rdma, TLS",
                S3Rdma(self.nginx.tls_url, 8, verify=self.nginx.authority),
                Puts(work.sink, 16),
            ),
            Entry("s3rdma, shm (control path only)", out_of_band, Puts(None, 32)),
            Entry(
                "s3rdma, shm and CRC32C",
                S3Rdma(self.embedded_url, 8, **_SHM, **summed),
                Puts(None, 32),
            ),
        ]
        kinds = {"obstore": Obstore, "awscrt": Crt, "aiobotocore": Aiobotocore, "boto3": Boto3}
        peers = [Entry(name, kind(url, 8), work) for name, kind in kinds.items()]
        self._compare("8 MiB put, 8 in flight", ours, variants, peers)
        ratio = _least_cpu(peers).median_cpu / ours.median_cpu
        return [at_least("8 MiB put: bytes per CPU second, to the best peer's", ratio, 1)]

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
        measure([ours, *variants, *peers], self.repeats)
        entries_table(title, [ours, *variants, *peers])
        names = dict.fromkeys(entry.name.partition(",")[0] for entry in peers)
        self.panels[title] = [ours, *(_least_cpu(peers, name) for name in names)]
