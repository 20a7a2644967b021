"""Any damage takes one repair, which keeps what the damage has left."""

import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.storage.recovery import repair
from tests.support.runs import paused_study
from tests.support.shell import lazygp  # noqa: F401

SPACE = {"x": lgp.Float(0, 1), "c": ["é", "b"]}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    study = lgp.Study(SPACE, direction="minimize", seed=0, directory=folder, strategy="random")
    for trial in study.ask(3):
        study.report(trial, 1, 9)
        trial.notes["tag"] = [trial.id]
        study.tell(trial, trial.id + 0.5)
    study.change_space(SPACE | {"n": lgp.Int(1, 3)}, earlier={"n": 1})
    study.enqueue({"x": 0.5})
    study.delete(study.add({"x": 0.5, "c": "b", "n": 1}, 99))
    study.add_all({"params": {"x": i / 9, "c": "b", "n": 2}, "value": i + 0.5} for i in range(4, 9))
    return (folder / "settings.yaml").read_bytes(), (folder / "journal.jsonl").read_bytes()


def written(folder, sound, content):
    folder.mkdir(exist_ok=True)
    (folder / "settings.yaml").write_bytes(sound[0])
    (folder / "journal.jsonl").write_bytes(content)
    return folder


def results(folder):
    return {trial.id: trial.value for trial in lgp.Study.load(folder).trials}


ALL = {i: i + 0.5 for i in (0, 1, 2, 4, 5, 6, 7, 8)}
HARMS = ["zeros", "bytes", "digit", "cut", "end", "drop", "repeat", "swap", "field"]
VALUES = [None, -1, 2, 10**30, "x", [], [[1]], {}, {"x": []}, True, float("nan")]


def harmed(content, kind, random):
    at, size = random.randrange(len(content) + 1), random.choice([1, 5, 60, 400])
    lines = content.splitlines(keepends=True) or [b""]
    i, j = (random.randrange(len(lines)) for _ in range(2))
    if kind == "drop":
        del lines[i]
    elif kind == "repeat":
        lines[i:i] = lines[j : j + 3]
    elif kind == "swap":
        lines[i], lines[j] = lines[j], lines[i]
    elif kind == "field":
        keys = re.findall(rb'"\w+": ', lines[i]) or [b'"id": ']
        more = b", " + random.choice(keys) + json.dumps(random.choice(VALUES)).encode()
        lines[i] = lines[i].replace(b"}\n", more + b"}\n")
    elif kind == "digit":
        return content[:at] + re.sub(rb"\d", b"%d" % random.randrange(10), content[at:], count=1)
    else:
        new = {"zeros": bytes(size), "bytes": random.randbytes(size)}.get(kind, b"")
        return content[:at] + new + (b"" if kind == "end" else content[at + size :])
    return b"".join(lines)


@settings(max_examples=150, deadline=None)
@given(st.lists(st.sampled_from(HARMS), min_size=1, max_size=4), st.randoms(use_true_random=True))
@pytest.mark.filterwarnings("ignore")
def test_random_damage(tmp_path_factory, sound, kinds, random):
    content = sound[1]
    for kind in kinds:
        content = harmed(content, kind, random)
    folder = written(tmp_path_factory.mktemp("harmed"), sound, content)
    try:
        backup = repair.repair(folder).backup
    except ValueError as error:
        assert "is newer" in str(error)  # the header's number was struck
        return
    assert (backup or folder / "journal.jsonl").read_bytes() == content
    assert repair.repair(folder) == ([], None)
    study = lgp.Study.load(folder)
    if not {"digit", "field"} & set(kinds):  # which can make another sound event
        for trial_id, value in ALL.items():
            start = rb'\{"op": "(?:ask|tell|add)", "id": %d,.*' % trial_id
            if all(line in content for line in re.findall(start, sound[1])):
                assert value in [trial.value for trial in study.trials]
    study.tell(study.ask(), 1)


@pytest.mark.parametrize("rest", [b"", b'{"op": "add", "id": 8, "ti\n'])
def test_an_import_whose_last_line_is_damaged_or_removed_keeps_the_rest(lazygp, sound, rest):  # noqa: F811
    content = b"".join(sound[1].splitlines(keepends=True)[:-1]) + rest
    written(lazygp.study, sound, content)
    assert f"lazygp repair -C '{lazygp.study}'" in lazygp.fails("exp")
    said = lazygp("repair").out
    assert "7 complete" in said and ("dropped" in said) == bool(rest)
    [backup] = lazygp.study.glob("journal.jsonl.backup-*")
    assert backup.read_bytes() == content and str(backup) in said
    assert "needs no repair" in lazygp("repair").out


def test_the_whole_lines_of_a_write_that_was_cut_short_are_set_aside(tmp_path, sound):
    lgp.Study.load(written(tmp_path, sound, sound[1][:-20])).ask()
    [aside] = tmp_path.glob("journal.jsonl.unfinished-*")
    assert aside.read_text().count("\n") == 4


def test_a_result_outlives_damage_after_its_params_and_is_quoted_otherwise(tmp_path, sound):
    content = re.sub(rb'("ask", "id": 0,.*)"origin".*', rb"\1", sound[1])
    content = re.sub(rb'.*"ask", "id": 1,.*\n', b"", content)
    remarks = repair.repair(written(tmp_path, sound, content)).remarks
    assert results(tmp_path) == {i: value for i, value in ALL.items() if i != 1}
    assert any('"value": 1.5' in remark.text for remark in remarks)


def test_lost_settings_come_back_and_a_faulty_edit_costs_no_trial(tmp_path, sound):
    path = written(tmp_path, sound, b"\0" * 9 + sound[1][9:]) / "settings.yaml"
    path.write_text(path.read_text().replace("  x: {", "  y: {"))
    with pytest.raises(ValueError, match="undo that edit"):
        repair.repair(tmp_path)
    path.unlink()
    repair.repair(tmp_path)
    assert results(tmp_path) == ALL


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """With runs that went on after a pause, and one that went on after two losses."""
    study = paused_study(folder := tmp_path_factory.mktemp("resumed"))
    study.enqueue({"x": 0.0})
    trial = study.ask()
    for step in (1, 2, 3):
        study.report(trial, step, -step)
        study.tell(trial, run_time=10, **{"state": "lost"} if step < 3 else {})
        assert step == 3 or study.ask() is trial
    return (folder / "settings.yaml").read_bytes(), (folder / "journal.jsonl").read_bytes()


def runs(folder):
    return [
        (t.state, t.value, t.curve, t.total, t.cost if t.id < 9 else 0)
        for t in lgp.Study.load(folder).trials
    ]


@pytest.mark.parametrize(
    "harm", [lambda line: line[:30] + b"\n", lambda line: b"", lambda line: line * 2]
)
def test_damage_to_a_pause_or_a_resume_costs_nothing(tmp_path, resumed, harm):
    whole = runs(written(tmp_path, resumed, resumed[1]))
    assert repair.repair(tmp_path) == ([], None)
    lines = resumed[1].splitlines(keepends=True)
    events = list(map(json.loads, lines))
    last = {event.get("id"): i for i, event in enumerate(events)}
    breaks = [
        i
        for i, e in enumerate(events)
        if e.get("op") == "resume" or e.get("state") in ("paused", "lost")
    ]
    assert sum(events[i]["op"] == "resume" for i in breaks) == 4
    for i in breaks:
        written(tmp_path, resumed, b"".join([*lines[:i], harm(lines[i]), *lines[i + 1 :]]))
        repair.repair(tmp_path)
        assert repair.repair(tmp_path) == ([], None)
        expected, trial_id = whole[:], events[i]["id"]
        if last[trial_id] == i and lines[i] not in harm(lines[i]):
            assert lgp.Study.load(tmp_path).ask().id == trial_id
            expected[trial_id] = ("running", *whole[trial_id][1:])
        assert runs(tmp_path) == expected
        if events[i]["op"] == "resume":
            assert lgp.Study.load(tmp_path).trials[9].run_time == 30


def test_the_reports_of_a_last_run_outlive_its_resume(tmp_path, resumed):
    *earlier, resume, report, _ = resumed[1].splitlines(keepends=True)
    repair.repair(written(tmp_path, resumed, b"".join([*earlier, resume[:30], b"\n", report])))
    trial = lgp.Study.load(tmp_path).ask()
    assert (trial.id, trial.step) == (9, 3)


@settings(max_examples=60, deadline=None)
@given(st.lists(st.sampled_from(HARMS), min_size=1, max_size=4), st.randoms(use_true_random=True))
@pytest.mark.filterwarnings("ignore")
def test_random_damage_among_pauses_takes_one_repair(tmp_path_factory, resumed, kinds, random):
    header, newline, content = resumed[1].partition(b"\n")
    for kind in kinds:
        content = harmed(content, kind, random)
    repair.repair(
        folder := written(tmp_path_factory.mktemp("harmed"), resumed, header + newline + content)
    )
    assert repair.repair(folder) == ([], None)
    lgp.Study.load(folder).ask()
