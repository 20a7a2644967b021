"""Promise 1: every released name, argument, flag, setting and route is still there."""

import dataclasses
import functools
import importlib
import json
from pathlib import Path

import pytest

from tests.release import surface

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text())


def breaks(then, now):
    """The ways in which a call that suited the signature `then` could fail or change `now`."""
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        if kind.startswith("VAR_"):
            if kind not in [other for _, other, _ in now]:
                yield f"{kind} is gone"
        elif name not in current:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and current[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and current[name][2] != default:
            yield f"{name}'s default was {default}"
    old = [name for name, _, _ in then]
    for name, kind, default in now:
        if name not in old and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def problems_with(key, then):
    module, _, path = key.partition(":")
    *owners, last = path.split(".")
    owner = functools.reduce(getattr, owners, importlib.import_module(module))
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    if last in [field.name for field in fields]:
        return []
    thing = getattr(owner, last)
    return [] if then is None else list(breaks(then, surface.signature(thing)))


def test_names_and_signatures():
    found = {key: problems_with(key, then) for key, then in RELEASED["names"].items()}
    assert {key: problems for key, problems in found.items() if problems} == {}


@pytest.mark.parametrize("part", ["flags", "settings"])
def test_flags_and_settings(part):
    now = getattr(surface, part)()
    gone = [(key, n) for key, then in RELEASED[part].items() for n in then if n not in now[key]]
    assert gone == []


def test_routes():
    assert set(RELEASED["routes"]) <= set(surface.routes())
