"""Format 4: what the released readers make of it, faulty files, and large studies."""

import copy
import cProfile
import json
import pstats
import shutil
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.exchange.exporting import as_json
from lazygp_jax.storage.recovery import repair
from lazygp_jax.study.preview import look
from tests.release.v0_3_0 import tasks
from tests.support.runs import paused_study

ROOT = Path(__file__).parents[2]
SPACE = {"x": lgp.Float(0, 1), "c": ["a", "b"], "n": lgp.Int(1, 3, when={"c": "a"})}


def release(tmp_path_factory, commit):
    """Runs code with a release, and gives the last line that it prints."""
    folder = tmp_path_factory.mktemp("release")
    command = ["git", "archive", commit, "lazygp_jax"]
    archive = shutil.which("git") and subprocess.run(command, cwd=ROOT, capture_output=True).stdout
    if not archive:
        pytest.skip("the released commit is not in this checkout")
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)

    def run(code):
        command = [sys.executable, "-c", f"import lazygp_jax as lgp; {code}"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        return (done.stdout + done.stderr).splitlines()[-1]

    return run


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return release(tmp_path_factory, "7851e12")


@pytest.fixture(scope="module")
def second_release(tmp_path_factory):
    return release(tmp_path_factory, "5395e2d")


@pytest.fixture(scope="module")
def third_release(tmp_path_factory):
    return release(tmp_path_factory, "1a74579")


def version(folder):
    return json.loads((folder / "journal.jsonl").read_text().partition("\n")[0])["format"]


@pytest.mark.parametrize(
    "use",
    [
        lambda study, trial: study.report(trial, 1, 0.5),
        lambda study, trial: study.tell(trial, state="stopped"),
        lambda study, trial: study.tell(trial, {"value": 1, "size": 2}),
        lambda study, trial: study.change_space({**study.space, "new": 1}, earlier={"new": 1}),
    ],
)
def test_the_release_reads_its_study_until_something_new_is_in_it(tmp_path, released, use):
    folder = shutil.copytree(ROOT / "tests/release/v0_1_0/studies/python", tmp_path / "study")
    study, count = lgp.Study.load(folder), f"print(len(lgp.Study.load({str(folder)!r}).trials))"
    before = [(trial.params, trial.value) for trial in study.trials]
    study.add(study.best.params, 1.0)
    assert released(count) == str(len(before) + 1)
    use(study, next(trial for trial in study.trials if trial.state == "running"))
    assert "format 4" in (said := released(count)) and "Upgrade" in said
    assert len(lgp.Study.load(folder).trials) == len(before) + 1


STORED = sorted(ROOT.glob("tests/release/v*/studies/*"))


@pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parts[-3]}-{path.name}")
@pytest.mark.filterwarnings("ignore")
def test_a_released_study_opens_whole_and_keeps_its_version(tmp_path, stored):
    folder = shutil.copytree(stored, tmp_path / "study")
    study, expected = lgp.Study.load(folder), json.loads((stored / "expected.json").read_text())
    found = {
        trial["id"]: trial for trial in json.loads(json.dumps(as_json(look(folder))))["trials"]
    }
    assert len(found) == len(expected["trials"])
    for trial in expected["trials"]:
        keys = trial.keys() & {"params", "value", "curve", "metrics", "grad", "run_time"}
        assert all(found[trial["id"]][key] == trial[key] for key in keys)
    study.trials[0].notes["seen"] = True
    assert repair.repair(folder) == ([], None)
    assert version(folder) == version(stored) == expected["format"]
    assert (folder / "settings.yaml").read_text() == (stored / "settings.yaml").read_text()


def reopened(study, **options):
    return lgp.Study(study.space, direction=study.direction, directory=study.directory, **options)


@pytest.mark.parametrize(
    "use",
    [
        lambda study, trial: study.report(trial, 1, 0.5, total=9),
        lambda study, trial: study.report(trial, 1, 0.5, cost=2),
        lambda study, trial: reopened(study, resumable=True),
        lambda study, trial: reopened(study, result="best"),
        lambda study, trial: reopened(study, keep_best=1),
    ],
)
def test_the_second_release_reads_its_study_until_something_new_is_in_it(
    tmp_path, second_release, use
):
    folder = shutil.copytree(ROOT / "tests/release/v0_2_0/studies/curves", tmp_path / "study")
    study, count = lgp.Study.load(folder), f"print(len(lgp.Study.load({str(folder)!r}).trials))"
    study.report(trial := next(t for t in study.trials if t.state == "running"), 1, 0.5)
    study.add_all([{"params": trial.params, "state": "stopped", "curve": [(1, 0)]}])
    assert second_release(count) == str(len(study.trials)) and version(folder) == 2
    use(study, trial)
    assert "format 4" in (said := second_release(count)) and "Upgrade" in said
    assert len(lgp.Study.load(folder).trials) == len(study.trials) and version(folder) == 4


def without_a_part(study):
    settings = study.directory / "settings.yaml"
    settings.write_text(settings.read_text().replace("options:", "options:\n  without: escape"))
    study.add(study.best.params, 1.0)


def with_a_scale(study):
    settings = study.directory / "settings.yaml"
    line = "  width: {type: scale, sizes: [8, 16], target: 64, earlier: 8}"
    settings.write_text(settings.read_text().replace("space:", f"space:\n{line}"))
    study.add(study.best.params | {"width": 16}, 1.0)


def with_a_default(study):
    settings = study.directory / "settings.yaml"
    line = "  depth: {type: int, low: 1, high: 4, default: 2, earlier: 2}"
    settings.write_text(settings.read_text().replace("space:", f"space:\n{line}"))
    study.add(study.best.params | {"depth": 3}, 1.0)


def with_a_comparison(study):
    settings = study.directory / "settings.yaml"
    line = "  method: {type: categorical, choices: [a, b], earlier: a}"
    text = settings.read_text().replace("space:", f"space:\n{line}")
    settings.write_text(text.replace("options:", "options:\n  compare: method"))
    study.add(study.best.params | {"method": "b"}, 1.0)


@pytest.mark.parametrize("use", [without_a_part, with_a_comparison, with_a_scale, with_a_default])
def test_the_third_release_reads_its_study_until_something_new_is_in_it(
    tmp_path, third_release, use
):
    folder = shutil.copytree(ROOT / "tests/release/v0_3_0/studies/pauses", tmp_path / "study")
    study = lgp.Study.load(folder)
    count = f"print(len(lgp.Study.load({str(folder)!r}).trials))"
    study.optimize(tasks.resuming, 2, progress=False)
    assert third_release(count) == str(len(study.trials)) and version(folder) == 3
    use(study)
    said = third_release(count)
    assert "format 4" in said and "Upgrade" in said
    assert len(lgp.Study.load(folder).trials) == len(study.trials) and version(folder) == 4


@pytest.mark.parametrize("reader", ["released", "second_release", "third_release"])
def test_the_releases_refuse_a_study_with_pauses_and_leave_it_alone(tmp_path, request, reader):
    paused_study(tmp_path)
    before = (tmp_path / "journal.jsonl").read_bytes()
    said = request.getfixturevalue(reader)(f"lgp.Study.load({str(tmp_path)!r})")
    assert "format 4" in said and "Upgrade" in said
    assert (tmp_path / "journal.jsonl").read_bytes() == before


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rich")
    limits = {"constraints": ["size < 3", "x + n < 3.9"], "max_steps": 2, "strategy": "random"}
    study = lgp.Study(SPACE, direction={"loss": "minimize"}, directory=folder, seed=0, **limits)
    study.enqueue({"c": "b"})
    study.optimize(lambda p: ({"loss": p["x"], "size": size} for size in (1, 2)), 2, progress=False)
    study.change_space(SPACE | {"c": ["a", "z"], "y": lgp.Float(0, 1)}, earlier={"y": 0})
    study.add_all([{"params": study.best.params, "state": "stopped", "curve": [(1, 2)]}])
    study = reopened(study, resumable=True, result="best")
    study.report(trial := study.ask(), 1, {"loss": 0, "size": 1}, total=5, cost=2)
    study.tell(trial, state="lost")
    study.tell(study.ask(), state="stopped")
    lines = (folder / "journal.jsonl").read_text().splitlines()
    return {"settings": study.settings.plain(), "journal": list(map(json.loads, lines))}


def places(tree, path=()):
    keys = tree if isinstance(tree, dict) else range(len(tree)) if isinstance(tree, list) else ()
    return [p for key in keys for p in [(*path, key), *places(tree[key], (*path, key))]]


WORDS = st.sampled_from(["x", "c", "n", "a", "loss", "x < 1", "stopped", "report", "custom", ""])
VALUES = st.recursive(
    st.sampled_from([None, True, 0, -1, 2, 0.5, 1e308, 10**90]) | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=3,
)


@pytest.mark.parametrize("file", ["settings", "journal"])
@settings(max_examples=150)
@given(st.data(), VALUES)
def test_any_value_anywhere_is_read_or_refused_by_file(tmp_path_factory, rich, file, data, value):
    part = (edited := copy.deepcopy(rich))[file]
    *parents, last = data.draw(st.sampled_from(places(part)))
    for key in parents:
        part = part[key]
    part[last] = value
    (folder := tmp_path_factory.getbasetemp() / "edited").mkdir(exist_ok=True)
    (folder / "settings.yaml").write_text(json.dumps(edited["settings"]))
    (folder / "journal.jsonl").write_text("".join(json.dumps(e) + "\n" for e in edited["journal"]))
    try:
        with warnings.catch_warnings(action="ignore"):
            study = lgp.Study.load(folder, read_only=True)
    except ValueError as error:
        assert str(error).startswith(str(folder))
    else:
        assert repr(study.trials) and repr(study.front) and study.steps_used >= 0
        study.snapshot().notices()


def filled(folder, n):
    study = lgp.Study(SPACE, direction="minimize", directory=folder, strategy="random", seed=0)
    study.add_all({"params": {"x": i / n, "c": "b"}, "value": i} for i in range(n))
    return study


def calls(action):
    (profile := cProfile.Profile()).runcall(action)
    return pstats.Stats(profile).total_calls


def test_a_step_does_not_grow_with_the_study_and_opening_grows_in_proportion(tmp_path):
    def work(study):
        study.optimize(lambda p: (p["x"] for _ in range(2)), 5, total_trials=10**6, progress=False)

    work(filled(tmp_path / "first", 1))
    small, large = filled(tmp_path / "small", 200), filled(tmp_path / "large", 2000)
    assert calls(lambda: work(large)) < 1.1 * calls(lambda: work(small))
    opening = [calls(lambda s=study: lgp.Study.load(s.directory)) for study in (small, large)]
    assert opening[1] < 10 * opening[0]
    tracemalloc.start()
    try:
        lgp.Study.load(large.directory)
        assert tracemalloc.get_traced_memory()[1] < 2000 * 2500
    finally:
        tracemalloc.stop()
