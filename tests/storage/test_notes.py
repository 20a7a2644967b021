"""What is written to a trial is stored, or else refused."""

import copy
import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
from ruamel.yaml import YAML

import lazygp_jax as lgp


@pytest.fixture
def study(tmp_path):
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=tmp_path)
    study.add_all([{"params": {"x": 0.5}, "value": 1, "notes": {"a": 1, "b": [{"c": 2}]}}])
    return study


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize(
    "code",
    [
        "t.notes['z'] = 'é'",
        "t.notes.update({'a': None}, y=2)",
        "t.notes |= {'z': 1}",
        "t.notes = {'z': 1}",
        "t.notes.setdefault('a', 5); t.notes.setdefault('z', []).append(1)",
        "del t.notes['a']",
        "t.notes['z'] = t.notes.pop('a'), ; t.notes['z'] = t.notes.pop('y', 3)",
        "t.notes.popitem()",
        "t.notes.clear()",
        "t.notes['b'] += [3]",
        "t.notes['b'][0]['c'] += 1; t.notes['b'][0].setdefault('d', []).append(1)",
        "b = t.notes['b']; b.append([]); t.notes['b'][1].append(1); reread(); b.reverse()",
        "b = t.notes['b']; t.notes['b'] = 1; b.append(2)",
    ],
)
def test_notes_act_as_a_dict_and_last(study, code, is_stored):
    if not is_stored:
        notes, study = study.best.notes, lgp.Study(study.space, direction="minimize")
        study.add({"x": 0.5}, 1).notes.update(notes)
    plain = copy.deepcopy(study.best)
    exec(code, {"t": plain, "reread": lambda: None})
    exec(code, {"t": study.best, "reread": lambda: study.delete(study.add({"x": 0.1}, 2))})
    assert type(plain.notes) is dict
    assert plain.notes == study.best.notes == pickle.loads(pickle.dumps(study)).best.notes


@pytest.mark.parametrize("value", [float("nan"), Path("a"), {1: 2}, {1}, [object()], b"a"])
def test_what_json_cannot_hold_is_refused_and_changes_nothing(study, value):
    notes, before = study.best.notes, copy.deepcopy(study.best.notes)
    for change in (lambda: notes.update(y=1, z=value), lambda: notes["b"].append(value)):
        with pytest.raises(ValueError, match="cannot be stored in a note"):
            change()
    assert notes == before == lgp.Study.load(study.directory).best.notes


def test_notes_are_held_as_they_will_be_read_and_can_be_dumped(study, tmp_path):
    study.best.notes = {"a": (np.float32(0.5), np.arange(2))}
    YAML(typ="safe").dump(study.best.notes, tmp_path / "notes")
    dumped = YAML(typ="safe").load(tmp_path / "notes")
    assert dumped == dataclasses.asdict(study.best)["notes"] == {"a": [0.5, [0, 1]]}


def test_what_cannot_be_stored_does_not_look_saved(study):
    trial = study.best
    for key in ("job", "job_id", "output", "gpu"):
        with pytest.raises(ValueError, match="the study's own"):
            trial.notes[key] = "x"
    for name in ("value", "reason"):
        with pytest.warns(UserWarning, match="is not stored"):
            setattr(trial, name, None)
    trial.metrics["m"] = trial.grad["x"] = 1
    assert trial.metrics == trial.grad == {}
    for other, why in [
        (lgp.Study.load(study.directory, read_only=True).best, "read_only"),
        (study.snapshot().record.best, "snapshot"),
        (study.delete(trial), "deleted"),
    ]:
        with pytest.raises(ValueError, match=why):
            other.notes["z"] = 1
        assert "z" not in other.notes
