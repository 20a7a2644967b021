"""Promise 1 for a whole program, and promise 2 for studies that the release stored."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lazygp_jax as lgp
from tests.support.shell import lazygp  # noqa: F401

HERE = Path(__file__).parent


def test_a_released_program_runs(tmp_path):
    command = [sys.executable, HERE / "program.py", tmp_path / "study"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout == "done\n", done.stderr


def restored(name, shell):
    shutil.copytree(HERE / "studies" / name, shell.study)
    return json.loads((shell.study / "expected.json").read_text())


def holds(now, then):
    """Later releases may add keys, and may change nothing."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.mark.parametrize("name", ["python", "command"])
def test_a_released_study_opens_whole(name, lazygp):  # noqa: F811
    then = restored(name, lazygp)
    now = json.loads(lazygp("export", "--format", "json").out.replace(f"{lazygp.study}/", ""))
    assert [key for key in then if key != "format" and not holds(now[key], then[key])] == []
    assert any(trial["grad"] for trial in then["trials"]) and then["prior"]
    assert {"complete", "failed", "lost"} <= {trial["state"] for trial in then["trials"]}


def test_a_study_from_python_goes_on(lazygp):  # noqa: F811
    before = restored("python", lazygp)["trials"]
    study = lgp.Study.load(lazygp.study)
    [lost], [running] = ([t for t in study.trials if t.state == s] for s in ("lost", "running"))
    study.tell(running.id, 5.0)
    study.optimize(lambda params: params["lr"] + params["layers"], 3, progress=False)
    enqueued, retry, chosen = lgp.Study.load(lazygp.study).trials[len(before) :]
    assert (enqueued.origin, enqueued.params["layers"]) == ("enqueued", 6)
    assert (retry.origin, retry.params) == ("retry", lost.params)
    assert (chosen.origin, chosen.state, running.value) == ("model", "complete", 5.0)


def test_a_study_from_the_command_goes_on(lazygp):  # noqa: F811
    before = restored("command", lazygp)["trials"]
    lazygp("run", "--n_iter", 1)
    *earlier, last = lazygp.trials()
    assert [trial["value"] for trial in earlier] == [trial["value"] for trial in before]
    assert (last["id"], last["origin"], last["state"]) == (9, "model", "complete")
