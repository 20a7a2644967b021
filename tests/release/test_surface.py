"""Promise 1: every released name, argument, flag, setting and route is still there."""

import dataclasses
import functools
import importlib
import json

import pytest

from tests.release import surface


@pytest.fixture(params=surface.RELEASES, ids=lambda folder: folder.name)
def released(request):
    return json.loads((request.param / "surface.json").read_text())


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
    try:
        owner = functools.reduce(getattr, owners, importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        return [str(error)]
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    if last in [field.name for field in fields]:
        return []
    if not hasattr(owner, last):
        return ["it is gone"]
    return [] if then is None else list(breaks(then, surface.signature(getattr(owner, last))))


def test_names_and_signatures(released):
    found = {key: problems_with(key, then) for key, then in released["names"].items()}
    assert {key: problems for key, problems in found.items() if problems} == {}


@pytest.mark.parametrize("part", ["flags", "settings"])
def test_flags_and_settings(released, part):
    now = getattr(surface, part)()
    gone = [(key, n) for key, then in released[part].items() for n in then if n not in now[key]]
    assert gone == []


def test_routes(released):
    assert set(released["routes"]) <= set(surface.routes())
