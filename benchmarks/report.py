"""Results as Markdown tables, and as a chart."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import median

from benchmarks.harness import Entry
from benchmarks.workloads import SMALL


def spread(values: Iterable[float], digits: int = 0) -> str:
    """The median, then the least and the greatest."""
    listed = list(values)
    return f"{median(listed):,.{digits}f} ({min(listed):,.{digits}f}-{max(listed):,.{digits}f})"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def _cpu(entry: Entry) -> tuple[str, list[float]]:
    size = entry.workload.size
    if size == SMALL:
        return "CPU µs per request", [cpu * 1e6 for cpu in entry.cpu]
    return "CPU ms per GiB", [cpu * 1e3 * (1 << 30) / size for cpu in entry.cpu]


def entries_table(title: str, entries: Sequence[Entry]) -> None:
    size = entries[0].workload.size
    unit, amount = ("Requests/s", 1) if size == SMALL else ("MiB/s", size / (1 << 20))
    rows = [
        (
            entry.name,
            spread(_cpu(entry)[1], 0 if median(_cpu(entry)[1]) >= 20 else 1),
            spread(amount / seconds for seconds in entry.seconds),
            str(entry.peak_bytes >> 20),
        )
        for entry in entries
    ]
    table(title, ("Client", _cpu(entries[0])[0], unit, "Peak MiB"), rows)


def chart(path: Path, panels: Mapping[str, Sequence[Entry]]) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    rows = -(-len(panels) // 3)
    figure = Figure(figsize=(11, 2.6 * rows), layout="constrained")
    for place, (title, entries) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, 3, place)
        names = [entry.name.partition(",")[0] for entry in entries]
        colours = ["#1f6fb4" if name == "s3rdma" else "#b4b9bf" for name in names]
        bars = axes.barh(names, [median(_cpu(entry)[1]) for entry in entries], color=colours)
        axes.bar_label(bars, fmt="{:,.0f}", padding=3)
        axes.set(title=title, xlabel=f"{_cpu(entries[0])[0]} (less is better)", xticks=[])
        axes.margins(x=0.2)
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "s3rdma"}):
        figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
