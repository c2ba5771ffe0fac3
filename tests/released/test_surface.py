"""A program written against a release keeps working. surface.json is that of 28e518b."""

import json
from pathlib import Path

import pytest

from tests.released.surface import surface

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text())


def breaks(old, new):
    """Why some call that fits the parameters `old` would not fit `new`."""
    old, new = old.split(), new.split()
    places = [[p.rstrip("=") for p in side if not p.startswith("*")] for side in (old, new)]
    names = [{p.lstrip("*").rstrip("=") for p in side} for side in (old, new)]
    needed = [{p.lstrip("*") for p in side if not p.endswith("=")} for side in (old, new)]
    if places[1][: len(places[0])] != places[0]:
        return "the order has changed"
    if gone := names[0] - names[1]:
        return f"{sorted(gone)} are gone"
    if more := needed[1] - needed[0]:
        return f"{sorted(more)} are needed now"
    return None


def test_all_that_was_released_is_still_offered():
    present = surface()
    assert sorted(RELEASED.keys() - present.keys()) == []
    broken = {name: breaks(old, present[name]) for name, old in RELEASED.items()}
    assert {name: why for name, why in broken.items() if why} == {}


@pytest.mark.parametrize("new", ["b a *c=", "a *b= *c=", "a b= *d=", "a b *c=", "a b= *c= *d"])
def test_a_break_is_noticed(new):
    assert breaks("a b= *c=", new)
    assert not breaks("a b= *c=", "a= b= c= *d=")
