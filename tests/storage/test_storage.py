"""Creating, resuming and editing a stored study."""

import math
import pickle
import shutil

import pytest

import lazygp_jax as lgp
from lazygp_jax.core.events import Asked, Deleted
from lazygp_jax.storage.record import Record

SPACE = {"lr": lgp.Float(1e-5, 1e-1, log=True), "n": lgp.Int(1, 9), "act": ["tanh", "relu"]}


def loss(params):
    return (math.log10(params["lr"]) + 3) ** 2 + 0.1 * params["n"] + (params["act"] == "tanh")


def opened(path, space=SPACE, **more):
    return lgp.Study(space, **{"direction": "minimize", "directory": path} | more)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    study = opened(tmp_path_factory.mktemp("original"), seed=3)
    study.optimize(loss, 9, progress=False)
    return study.directory


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def edit(path, old, new):
    text = (path / "settings.yaml").read_text()
    assert old in text
    (path / "settings.yaml").write_text(text.replace(old, new))


def test_a_study_reopened_at_every_step_suggests_what_one_in_memory_does(tmp_path):
    memory = lgp.Study(SPACE, direction="minimize", seed=5, prior=[{"n": 2}])
    opened(tmp_path, seed=5, prior=[{"n": 2}])
    for step in range(8):
        if step == 5:
            memory.enqueue({"n": 7})
            opened(tmp_path).enqueue({"n": 7})
        expected, found = memory.ask(2), lgp.Study.load(tmp_path).ask(2)
        assert [t.params for t in found] == [t.params for t in expected]
        ending = {2: {"state": "failed"}, 4: {"state": "lost"}}.get(step)
        for study in (memory, opened(tmp_path)):
            study.tell(found[1].id, loss(found[1].params))
            study.tell(found[0].id, **(ending or {"value": loss(found[0].params)}))
    facts = [
        [(t.state, t.origin, t.prediction) for t in s.trials] for s in (memory, opened(tmp_path))
    ]
    assert facts[0] == facts[1] and "model" in [origin for _, origin, _ in facts[0]]


def test_everything_about_a_trial_is_kept(tmp_path):
    space = {"x": lgp.Float(0, 1, step=0.1), "c": ["yes", "1e-3", None, True, 1, "a: #b\n"]}
    study = opened(tmp_path, space, preset="lazy_paper", lag=math.inf, strategy="random")
    study.tell(study.ask(), 1 / 3, grad={"x": -2.5}, run_time=4)
    study.tell(study.ask(), state="failed", reason="bad \udcff byte")
    again = lgp.Study.load(tmp_path)
    assert [vars(t) for t in again.trials] == [vars(t) for t in study.trials]
    assert dict(again.space) == dict(lgp.Study(space, direction="minimize").space)
    assert (again.seed, again.settings.options) == (study.seed, study.settings.options)


def test_a_prefix_of_the_journal_is_the_model_that_chose_a_trial(path):
    study = lgp.Study.load(path)
    trial, events = study.trials[7], study._record.events
    asked = next(i for i, e in enumerate(events) if isinstance(e, Asked) and e.id == 7)
    then = Record(study.settings, events[:asked]).history
    surrogate, x = study._search.surrogate, study.space.encode([trial.params])
    quantiles = surrogate.model.predict(surrogate.data(then), then.fit, x)[:, 0]
    median, lower, upper = trial.prediction
    assert quantiles[0] == pytest.approx([lower, median, upper], rel=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"lr": lgp.Float(1e-7, 1.0, log=True)},
        {"n": lgp.Int(2, 3)},
        {"act": ["gelu", "tanh", "relu"]},
    ],
)
def test_a_new_range_or_choice_keeps_the_history_and_the_comments(path, change):
    edit(path, "space:", "space:  # mine")
    before = [(t.params, t.value) for t in lgp.Study.load(path).trials]
    study = opened(path, SPACE | change)
    trial = study.ask()
    assert trial.origin == "model" and study.space.accept(trial.params)
    again = lgp.Study.load(path)
    assert [(t.params, t.value) for t in again.trials[:-1]] == before
    assert (
        dict(again.space) == dict(study.space) != dict(lgp.Study(SPACE, direction="minimize").space)
    )
    assert "# mine" in (path / "settings.yaml").read_text()


def test_the_order_in_which_the_space_is_written_does_not_matter(path):
    before = (path / "settings.yaml").read_text()
    opened(path, dict(reversed((SPACE | {"act": ["relu", "tanh"]}).items())))
    assert (path / "settings.yaml").read_text() == before


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"direction": "maximize"}, "direction was 'minimize'"),
        ({"seed": 4}, "seed was 3"),
        ({"kernel": "rbf"}, "its kernel is .* edit settings.yaml"),
        ({"preset": "thesis"}, "its preset is 'default'"),
        ({"space": SPACE | {"new": [1, 2]}}, "'new' is new"),
        ({"space": {"lr": SPACE["lr"]}}, "'n' is missing"),
        ({"space": SPACE | {"act": ["tanh"]}}, "'act' has lost the choice 'relu'"),
        ({"space": SPACE | {"n": lgp.Float(1, 9)}}, "'n' was .*int"),
        ({"space": SPACE | {"lr": lgp.Float(1e-5, 1e-1)}}, "'lr' was .*log"),
    ],
)
def test_any_other_mismatch_is_an_error_that_changes_nothing(path, change, said):
    before = [file.read_bytes() for file in sorted(path.glob("*.*"))]
    with pytest.raises(ValueError, match=said):
        opened(path, **change)
    assert [file.read_bytes() for file in sorted(path.glob("*.*"))] == before


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("minimize", "maximize", "no longer fits.*direction"),
        ("  n: {", "  m: {", "no longer fits.*'m'.*earlier"),
        ("high: 9", "high: 0", "'n': low"),
        ("high: 9", "hihg: 9", "'n' takes low, high"),
        ("type: int", "type: integer", "'n' needs a type"),
        ("options: {}", "options: {kernal: rbf}", "did you mean 'kernel'"),
        ("options: {}", "option: {}", "unknown key 'option'"),
        ("options: {}", "options: {", "not valid YAML. Line"),
        ("options: {}", "options: !!python/name:os.system ''", "not valid YAML"),
    ],
)
def test_a_faulty_edit_stops_an_opening_but_not_an_open_study(path, old, new, said):
    study = lgp.Study.load(path)
    edit(path, old, new)
    with pytest.raises(ValueError, match=f"settings.yaml.*{said}"):
        lgp.Study.load(path)
    with pytest.warns(UserWarning, match="Going on with the earlier settings"):
        assert study.add({"lr": 0.01, "n": 9, "act": "relu"}, -1) is study.best


def test_an_open_study_follows_an_edit(path):
    study = lgp.Study.load(path)
    running = study.ask()
    edit(path, "low: 1e-05, high: 0.1", "low: 2e-1, high: 3e-1")
    assert 0.2 <= study.ask().params["lr"] <= 0.3
    assert study.tell(running, 1.0) is running
    edit(path, "options: {}", "options: {lag: inf}")
    last = study._record.history.fit
    study.ask()
    assert study._record.history.fit != last, "a fit does not outlast a change of options"


def test_a_lost_trial_outside_a_narrowed_range_is_not_retried(tmp_path):
    study = opened(tmp_path, {"x": lgp.Float(0, 1)}, strategy="random")
    study.tell(study.ask(), state="lost")
    assert opened(tmp_path, {"x": lgp.Float(2, 3)}).ask().params["x"] >= 2


def test_a_deleted_trial_leaves_the_model_and_its_id_is_not_used_again(path):
    study, onlooker = lgp.Study.load(path), lgp.Study.load(path)
    worst = study.add({"lr": 1e-3, "n": 1, "act": "relu"}, -1e6)
    study.tell(study.ask(), 5.0)
    with study._store.transaction():
        study._store.commit(Deleted(id=worst.id))
    for each in (study, onlooker, lgp.Study.load(path)):
        assert each.best.value > 0 and worst.id not in [t.id for t in each.trials]
        assert len(each._record.history) == 10 and each._record.history.fit is None
    assert study.predict([worst.params]).median[0] > -10
    assert study.ask().id == 11 and study._record.history.fit.n == 10


def test_lost_settings_are_restored_from_the_journal(path):
    (path / "settings.yaml").unlink()
    with pytest.raises(FileNotFoundError, match="holds no study"):
        lgp.Study.load(path)
    assert (opened(path).seed, len(lgp.Study.load(path).trials)) == (3, 9)


def test_a_pickled_stored_study_is_the_same_study(path):
    study = lgp.Study.load(path)
    pickle.loads(pickle.dumps(study)).add({"lr": 0.01, "n": 9, "act": "relu"}, -1)
    assert study.best.value == -1
