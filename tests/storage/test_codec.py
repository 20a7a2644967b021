"""Events and the journal's entries say the same."""

import dataclasses
import json
import math
from pathlib import Path

import pytest

import lazygp_jax as lgp
from lazygp_jax.core import events
from lazygp_jax.storage.journal import codec, lines
from lazygp_jax.storage.journal.eventlog import EventLog
from tests.release.surface import RELEASES

JOURNALS = [path for release in RELEASES for path in sorted(release.glob("studies/*/*.jsonl"))]
ASK = {"op": "ask", "id": 0, "time": 1.5, "params": {"x": 0.5}, "origin": "model"}
TELL = {"op": "tell", "id": 0, "time": 2.5, "state": "complete", "value": 1.0}


def entries_of(path):
    return list(lines.read(path, lines.Position()).events.entries())


@pytest.mark.parametrize("path", JOURNALS, ids=lambda path: f"{path.parts[-4]}-{path.parts[-2]}")
def test_what_a_release_wrote_is_written_the_same(path):
    for entry in entries_of(path):
        codec.check(entry)
        again = codec.encode(codec.decode(entry))
        if entry["op"] == "fit":  # format 1 lacks the fields that have defaults
            again = {key: again[key] for key in entry}
        assert json.dumps(again, sort_keys=True) == json.dumps(entry, sort_keys=True)
        if entry["op"] in ("ask", "report", "resume") and "v0_3_0" in path.parts:
            assert list(again) == list(entry)


def test_the_released_journals_have_nearly_every_kind_of_event():
    kinds = {codec.kind_of(entry) for path in JOURNALS for entry in entries_of(path)}
    assert set(codec._KINDS.values()) - kinds == {events.MetricsKept, events.Restarted}


def test_metrics_that_are_not_finite_are_text_in_an_entry_and_numbers_in_an_event():
    event = events.MetricsKept(id=3, metrics={"loss": -math.inf, "size": 2.0})
    entry = {"op": "metrics", "id": 3, "metrics": {"loss": "-inf", "size": 2.0}}
    assert codec.encode(event) == entry and codec.decode(entry) == event


def test_an_event_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        codec.decode(ASK).id = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        codec.decode(TELL).ending.value = 0.0


@pytest.mark.parametrize("entry", [{"op": "later"}, {"op": "later", "id": 4, "step": "any"}])
def test_a_skippable_entry_is_kept_as_it_is(entry):
    entry = entry | {"skippable": True}
    codec.check(entry)
    assert codec.encode(codec.decode(entry)) == entry


def test_an_amended_entry_keeps_the_fields_of_a_later_release():
    entry = ASK | {"later": [1]}
    event = dataclasses.replace(codec.decode(entry), id=7)
    assert codec.amended(entry, event) == entry | {"id": 7}


@pytest.mark.parametrize("junk", [None, "text", -1, 1e999, [[]], {"a": "b"}, {"a": []}])
def test_whatever_passes_the_check_can_be_decoded(junk):
    keys = [*codec._TYPES, "op", "presumed", "audit", "n", "offset"]
    samples = {entry["op"]: entry for path in JOURNALS for entry in entries_of(path)}.values()
    changed = [sample | {key: junk} for sample in samples for key in keys]
    changed += [{k: v for k, v in each.items() if k != key} for each in samples for key in each]
    refused = 0
    for entry in changed:
        try:
            codec.check(entry)
        except codec.FAULTS:
            refused += 1
        else:
            assert isinstance(codec.decode(entry), events.Event)
    assert 0 < refused < len(changed)


def test_a_log_takes_the_list_of_entries_that_the_first_release_pickled():
    assert EventLog([ASK, TELL]) == [codec.decode(ASK), codec.decode(TELL)]


def test_no_other_module_knows_how_an_entry_names_its_kind():
    sources = Path(lgp.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if '"op"' in path.read_text()] == ["codec.py"]
