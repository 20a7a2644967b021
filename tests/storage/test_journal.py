"""The journal's promises under crashes, full disks and damage."""

import json
import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.storage import journal

SPACE = {"x": lgp.Float(0, 1), "c": ["é", "b"]}


@pytest.fixture
def path(tmp_path):
    study = lgp.Study(SPACE, direction="minimize", seed=0, directory=tmp_path, strategy="random")
    study.optimize(lambda p: p["x"], 3, progress=False)
    return tmp_path / "journal.jsonl"


def values(path):
    return [trial.value for trial in lgp.Study.load(path.parent).trials]


def test_a_write_cut_at_any_byte_counts_wholly_or_not_at_all(tmp_path):
    path, first = tmp_path / "journal", [{"n": "é"}]
    at = journal.append(path, journal.Position(), first)
    journal.append(path, at, second := [{"n": 2}, {"n": "\N{SNOWMAN}"}])
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        news = journal.read(path, journal.Position())
        kept = first * (size >= at.offset - 1) + second * (size >= len(whole) - 1)
        assert list(news.events.entries()) == kept
        journal.append(path, news.position, [{"n": 4}])
        assert list(journal.read(path, journal.Position()).events.entries()) == [*kept, {"n": 4}]


@given(st.lists(st.lists(st.text(st.characters(codec="utf-8")) | st.floats(0, 1), min_size=1)))
def test_a_follower_gets_each_event_once(tmp_path_factory, writes):
    path = tmp_path_factory.mktemp("follow") / "journal"
    written = read = journal.Position()
    for write in writes:
        written = journal.append(path, written, events := [{"v": value} for value in write])
        news = journal.read(path, read)
        read = news.position
        assert (list(news.events.entries()), news.from_start, read) == (events, False, written)


@pytest.mark.parametrize("tail", [b'{"op": "tell", "id', b"\0" * 100, b'{"c": "\xc3'])
def test_a_torn_last_line_loses_nothing(path, tail):
    before = values(path)
    path.write_bytes(path.read_bytes() + tail)
    lgp.Study.load(path.parent).add({"x": 0.5, "c": "b"}, 7)
    assert values(path) == [*before, 7]
    assert all(json.loads(line) for line in path.read_text().splitlines())


def test_an_editors_line_ends_and_mark_are_accepted(path):
    before = values(path)
    path.write_text(path.read_text().rstrip().replace("\n", "\r\n\r\n"), encoding="utf-8-sig")
    lgp.Study.load(path.parent).add({"x": 0.5, "c": "b"}, 7)
    assert values(path) == [*before, 7]


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ('"op"', "op", "not a JSON object"),
        ('"tell"', '"told"', "'told'"),
        ('"id": 0', '"id": 9', "no earlier line starts trial 9"),
        ('"id": 0', '"id": "0"', "cannot be its 'id'"),
        ('"complete"', '"done"', "not a final state"),
        ('"value"', '"valeu"', "has a value"),
        ('"value": ', '"value": NaN, "was": ', "nan"),
    ],
)
def test_a_damaged_line_is_reported_with_its_number(path, old, new, problem):
    lines = path.read_text().splitlines(keepends=True)
    lines[3] = lines[3].replace(old, new)
    path.write_text("".join(lines))
    with pytest.raises(ValueError, match=f"line 4 is damaged: .*{problem}"):
        lgp.Study.load(path.parent)
    assert path.read_text() == "".join(lines)


@pytest.mark.parametrize("name", ["journal.jsonl", "settings.yaml"])
def test_a_newer_format_is_refused(path, name):
    file = path.with_name(name)
    file.write_text(
        file.read_text().replace('"format": 4', '"format": 5').replace("format: 4", "format: 5")
    )
    with pytest.raises(ValueError, match="format 5, which is newer.*Upgrade"):
        lgp.Study(SPACE, direction="minimize", directory=path.parent)


def test_later_versions_may_add_fields_and_skippable_events(path):
    before = values(path)
    report = {"op": "checkpoint", "id": 0, "step": 1, "value": [1, 2], "skippable": True}
    text = path.read_text().replace('"state"', '"constraints": [0], "state"')
    path.write_text(text + json.dumps(report) + "\n")
    assert values(path) == before


def test_an_open_study_notices_a_corrected_value(path):
    study = lgp.Study.load(path.parent)
    trial = study.trials[0]
    path.write_text(path.read_text().replace(f'"value": {trial.value}', '"value": -1'))
    assert study.best is trial and trial.value == -1


def test_a_write_is_synced_before_it_is_acknowledged(path, monkeypatch):
    study, synced, fsync = lgp.Study.load(path.parent), [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: (fsync(fd), synced.append(os.fstat(fd).st_size)))
    before = path.read_bytes()
    study.add({"x": 0.5, "c": "b"}, 7)
    assert synced == [path.stat().st_size] and path.read_bytes().startswith(before)


def test_a_write_that_does_not_fit_loses_nothing_and_can_be_repeated(path):
    script = f"""
import os, resource, signal, pytest, lazygp_jax as lgp
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
study = lgp.Study.load({str(path.parent)!r})
trial, limits = study.ask(), resource.getrlimit(resource.RLIMIT_FSIZE)
size = os.path.getsize({str(path)!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (size + 20, limits[1]))
with pytest.raises(OSError, match="saved before is safe.*0.125"):
    study.tell(trial, 0.125)
assert trial.state == "running" and os.path.getsize({str(path)!r}) == size
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
assert study.tell(trial, 0.125) is trial
"""
    before = values(path)
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    assert values(path) == [*before, 0.125]
