"""Counts and lists, for messages."""

from collections.abc import Iterable, Sequence


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if names[3:] else "")


def runs_of(numbers: Iterable[int], noun: str) -> str:
    """Ascending numbers for people: "steps 3, 7-9"."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    text = ", ".join(str(low) if low == high else f"{low}-{high}" for low, high in runs[:10])
    return f"{noun}{'' if text.isdigit() else 's'} {text}{' and more' if runs[10:] else ''}"
