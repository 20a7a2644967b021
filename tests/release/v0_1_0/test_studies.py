"""The studies that release 0.1.0 stored go on."""

from pathlib import Path

import pytest

import lazygp_jax as lgp
from tests.release.storing import restored
from tests.support.shell import lazygp  # noqa: F401

STUDIES = Path(__file__).with_name("studies")


@pytest.mark.parametrize("name", ["python", "command"])
def test_they_hold_what_the_release_could_store(name, tmp_path):
    then = restored(STUDIES / name, tmp_path / "study")
    assert any(trial["grad"] for trial in then["trials"]) and then["prior"]
    assert {"complete", "failed", "lost"} <= {trial["state"] for trial in then["trials"]}


def test_a_study_from_python_goes_on(lazygp):  # noqa: F811
    before = restored(STUDIES / "python", lazygp.study)["trials"]
    study = lgp.Study.load(lazygp.study)
    [lost], [running] = ([t for t in study.trials if t.state == s] for s in ("lost", "running"))
    study.tell(running.id, 5.0)
    study.optimize(lambda params: params["lr"] + params["layers"], 3, progress=False)
    enqueued, retry, chosen = lgp.Study.load(lazygp.study).trials[len(before) :]
    assert (enqueued.origin, enqueued.params["layers"]) == ("enqueued", 6)
    assert (retry.origin, retry.params) == ("retry", lost.params)
    assert (chosen.origin, chosen.state, running.value) == ("model", "complete", 5.0)


def test_a_study_from_the_command_goes_on(lazygp):  # noqa: F811
    before = restored(STUDIES / "command", lazygp.study)["trials"]
    lazygp("run", "--n_iter", 1)
    *earlier, last = lazygp.trials()
    assert [trial["value"] for trial in earlier] == [trial["value"] for trial in before]
    assert (last["id"], last["origin"], last["state"]) == (9, "model", "complete")
