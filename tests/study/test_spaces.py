"""Conditional spaces, and spaces that change."""

import enum
import os
import pickle
import signal
import subprocess
import sys
import tempfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lazygp_jax as lgp
from tests.support.shell import wait_until

SPACE = {
    "lr": lgp.Float(1e-4, 1, log=True),
    "opt": ["sgd", "adam", "lion"],
    "momentum": lgp.Float(0, 1, when={"opt": ["sgd"]}),
}


def new_study(space=SPACE, **more):
    return lgp.Study(space, **{"direction": "minimize", "seed": 0, "strategy": "random"} | more)


@st.composite
def trees(draw):
    """A finite space in any order, and each parameter's values and conditions, parents first."""
    levels, conditions, space = {}, {}, {}
    for name in "abcde"[: draw(st.integers(2, 5))]:
        parents = draw(st.lists(st.sampled_from(list(levels)), max_size=2)) if levels else []
        some = {p: st.lists(st.sampled_from(levels[p]), min_size=1, max_size=2) for p in parents}
        when = conditions[name] = draw(st.fixed_dictionaries(some))
        levels[name], space[name] = draw(
            st.sampled_from(
                [
                    ([None, "None", "no"], lgp.Categorical([None, "None", "no"], when=when)),
                    ([0.1, 8], lgp.Ordinal([0.1, 8], when=when)),
                    ([2, 4], lgp.Int(2, 5, step=2, when=when)),
                ]
            )
        )
    return dict(draw(st.permutations(list(space.items())))), levels, conditions


@given(trees())
def test_exactly_the_active_parameters_are_suggested_stored_and_imported(tree):
    space, levels, conditions = tree
    points = [{}]
    for name, when in conditions.items():
        active = [p for p in points if all(k in p and p[k] in v for k, v in when.items())]
        points = [p for p in points if p not in active]
        points += [p | {name: value} for p in active for value in levels[name]]
    study = new_study(space)
    study.optimize(lambda params: len(params), 1000, progress=False)
    suggested = [trial.params for trial in study.trials]
    assert len(suggested) == len(points) and all(point in suggested for point in points)
    filler = {name: values[0] for name, values in levels.items()}
    with tempfile.TemporaryDirectory() as folder:
        stored = new_study(space, directory=folder)
        stored.add_all([{"params": filler | params, "value": 0} for params in suggested])
        again = lgp.Study.load(folder)
        assert [trial.params for trial in again.trials] == suggested and dict(again.space) == space
        with pytest.raises(lgp.SpaceExhausted):
            again.ask()


def test_an_enqueued_parameter_brings_its_branch():
    study = new_study()
    study.enqueue({"momentum": 0.5}), study.enqueue({"opt": "adam", "lr": 0.1})
    first, second = (trial.params for trial in study.ask(2))
    assert (first["opt"], first["momentum"], second) == ("sgd", 0.5, {"lr": 0.1, "opt": "adam"})


def test_an_enums_members_are_stored_by_value_and_handed_back(tmp_path):
    act, size = enum.StrEnum("Act", "relu gelu"), enum.IntEnum("Size", "small large")
    space = {"act": list(act), "n": lgp.Ordinal(size, when={"act": act.gelu})}
    new_study(space, directory=tmp_path, prior=[{"act": act.relu}]).optimize(len, 2)
    study = new_study(space, directory=tmp_path)
    study.optimize(len, 1)
    assert {t.params["act"].name for t in study.trials} == {"relu", "gelu"}
    plain = [trial.params for trial in lgp.Study.load(tmp_path).trials]
    assert plain == [trial.params for trial in study.trials] and type(plain[0]["act"]) is str


@pytest.fixture(params=["memory", "directory"])
def study(request, tmp_path):
    study = new_study(directory=tmp_path if request.param == "directory" else None)
    for name in SPACE["opt"]:
        study.enqueue({"opt": name})
    study.optimize(lambda params: (params["lr"], {"lr": 1}), 9, progress=False)
    return study


def copies(study):
    return [study, pickle.loads(pickle.dumps(study))]


def test_widening_narrowing_and_adding_keep_every_trial(study):
    before, running = [t.params for t in study.trials], study.ask()
    space = {
        "lr": lgp.Float(0, 2),
        "opt": ["rmsprop", "sgd"],
        "momentum": 0.9,
        "decay": lgp.Float(0, 1, when={"opt": "sgd"}),
    }
    for _ in range(2):  # so the call can stay in a script
        study.change_space(space, earlier={"decay": 0})
    study.tell(running, 1.0)
    for each in copies(study):
        assert [t.params for t in each.trials[:9]] == [
            params | ({"decay": 0} if params["opt"] == "sgd" else {}) for params in before
        ]
        assert len(each.snapshot().record.history.observations().x) == 10
        assert each.snapshot(at=3).settings.space.keys() == SPACE.keys()
    asked = [trial.params for trial in study.ask(12)]
    assert {(p["opt"], p.get("momentum")) for p in asked} == {("sgd", 0.9), ("rmsprop", None)}
    with pytest.raises(ValueError, match="'adam' is not one of"):
        study.add({"lr": 1, "opt": "adam"}, 0)


def test_removing_a_parameter_that_varied_says_what_happens_and_can_be_undone(study):
    before = [trial.params for trial in study.trials]
    with pytest.warns(UserWarning, match="'lr' varied .* kept"):
        study.change_space({"opt": SPACE["opt"], "momentum": SPACE["momentum"]})
    for each in copies(study):
        assert [t.params | t.notes["removed"] for t in each.trials] == before
        assert not any("lr" in t.params or t.grad for t in each.trials)
    study.change_space(SPACE)
    assert [trial.params for trial in study.trials] == before


@pytest.mark.parametrize(
    ("change", "earlier", "said"),
    [
        ({"n": lgp.Int(1, 5)}, None, "trial 0 has no value for parameter 'n'.*earlier="),
        ({"n": lgp.Int(1, 5)}, {"n": 1.5}, "'n': 1.5 is not a whole number"),
        ({"n": lgp.Int(1, 5)}, {"m": 1}, "Unknown parameter 'm'"),
        ({"momentum": lgp.Float(0, 1)}, None, "no value for parameter 'momentum'"),
        ({"lr": lgp.Int(0, 1)}, None, "trial 0 does not fit.*'lr'"),
        ({"lr": [0.1, 0.2]}, None, "was a range"),
        ({"momentum": lgp.Float(0, 1, when={"opt": "sdg"})}, None, "depends on 'opt'.*'sdg'"),
    ],
)
def test_a_change_that_the_trials_do_not_survive_changes_nothing(study, change, earlier, said):
    version = study.version
    with pytest.raises(ValueError, match=said):
        study.change_space(SPACE | change, earlier=earlier)
    assert study.version == version and dict(study.space) == dict(new_study().space)


TWO_PARENTS = {
    "opt": ["sgd", "adam"],
    "momentum": lgp.Float(0, 1, when={"opt": "sgd"}),
    "layers": lgp.Int(1, 8),
    "wide": lgp.Categorical([False, True], when={"layers": range(3, 9)}),
}


@pytest.mark.parametrize("how", ["change_space", "settings.yaml"])
def test_a_parent_is_fixed_or_narrowed_and_its_children_stay_as_evidence(tmp_path, how):
    study = new_study(TWO_PARENTS, directory=tmp_path)
    study.add(best := {"opt": "sgd", "momentum": 0.5, "layers": 7, "wide": True}, 0)
    narrow = TWO_PARENTS | {"opt": ["adam"], "layers": lgp.Int(2, 4)}
    if how == "change_space":
        study.change_space(narrow | {"opt": "adam"})
    else:
        text = (path := tmp_path / how).read_text().replace("[sgd, adam]", "[adam]")
        path.write_text(text.replace("low: 1, high: 8", "low: 2, high: 4"))
    study.optimize(len, 2)
    new_study(narrow, directory=tmp_path).optimize(len, 100)
    first, *later = (trial.params for trial in lgp.Study.load(tmp_path).trials)
    assert first == best and study.space.is_active(study.space.encode([best])).all()
    assert len(later) == study.space.size == 5
    assert {(p["opt"], p["layers"]) for p in later} == {("adam", n) for n in (2, 3, 4)}
    study.change_space(TWO_PARENTS)
    assert study.settings.plain() == new_study(TWO_PARENTS).settings.plain()
    with pytest.raises(ValueError, match="'momentum' depends on 'opt'"):
        new_study(narrow, directory=tmp_path / "new")


def test_a_copy_of_a_trial_can_be_told_after_a_change_of_the_space(study):
    sent = pickle.loads(pickle.dumps(study.ask()))
    study.change_space(SPACE | {"n": lgp.Int(1, 5)}, earlier={"n": 1})
    assert study.tell(sent, -1.0) is study.best


def test_the_model_goes_on_after_an_edit_of_the_settings(tmp_path):
    space = {"x": lgp.Float(0, 1), "c": ["a", "b", "c"]}
    study = new_study(space, strategy="gp", directory=tmp_path)
    study.optimize(lambda p: -p["x"] + (p["c"] == "a"), 12, progress=False)
    assert study.pressed_bounds() == {"x": "high"} and "upper bound of x, 1" in study.notices()[0]
    path = tmp_path / "settings.yaml"
    added = "space:\n  n: {type: int, low: 1, high: 4, when: {c: [b]}, earlier: 2}"
    text = path.read_text().replace("space:", added).replace("high: 1", "high: 3")
    path.write_text(text.replace("[a, b, c]", "[b, c]"))
    assert study.pressed_bounds() == {}
    study.optimize(lambda p: -p["x"], 3, progress=False)
    again = lgp.Study.load(tmp_path)
    assert {trial.origin for trial in again.trials[12:]} == {"model"} and again.best.value < -1
    assert all(
        t.params.get("n") == (2 if t.params["c"] == "b" else None) for t in again.trials[:12]
    )
    assert "a" in {t.params["c"] for t in again.trials[:12]} - {
        t.params["c"] for t in again.trials[12:]
    }


EVERYTHING = """
import sys, time, lazygp_jax as lgp
space = {
    "opt": ["sgd", "adam"],
    "x": lgp.Float(0, 1),
    "momentum": lgp.Float(0, 1, when={"opt": "sgd"}),
}
def train(p):
    time.sleep(0.2)
    return {"error": p["x"], "speed": p["x"] + p.get("momentum", 0.3), "memory": 1 - p["x"]}
study = lgp.Study(
    space,
    direction={"error": "minimize", "speed": "maximize"},
    constraints=["memory <= 0.8", "x + momentum <= 1.5"],
    directory=sys.argv[1],
    seed=0,
)
study.optimize(train, total_trials=16, n_parallel=4, progress=False)
"""


def test_a_tree_with_two_objectives_a_constraint_and_four_workers_is_killed_and_resumed(tmp_path):
    command = [sys.executable, "-c", EVERYTHING, folder := tmp_path / "study"]
    first = subprocess.Popen(command, start_new_session=True)
    wait_until((folder / "settings.yaml").exists)
    study = lgp.Study.load(folder, read_only=True)
    wait_until(lambda: [t.state for t in study.trials].count("complete") >= 2 or first.poll())
    os.killpg(first.pid, signal.SIGKILL), first.wait()
    before = {t.id: t.metrics for t in study.trials if t.state == "complete"}
    assert 2 <= len(before) < 16
    subprocess.run(command, check=True)
    complete = {t.id: t for t in study.trials if t.state == "complete"}
    assert len(complete) >= 16 and {t.state for t in study.trials} <= {"complete", "lost"}
    assert all(complete[i].metrics == metrics for i, metrics in before.items())
    assert "model" in {trial.origin for trial in complete.values()}
    for trial in complete.values():
        params = trial.params
        assert ("momentum" in params) == (params["opt"] == "sgd")
        assert params["x"] + params.get("momentum", 0) <= 1.5
        assert trial.feasible == (trial.metrics["memory"] <= 0.8)
    assert study.front and all(trial.feasible for trial in study.front)


@pytest.mark.parametrize("master", [None, {"on": True}])
def test_many_switches_are_counted_without_listing_them(master):
    space = {"on": [True, False]} | {
        f"use{i}": lgp.Categorical([0, 1], when=master) for i in range(30)
    }
    space |= {f"width{i}": lgp.Int(1, 4, when={f"use{i}": 1}) for i in range(30)}
    study = lgp.Study(space, direction="minimize", seed=0)
    assert study.space.size == (5**30 + 1 if master else 2 * 5**30) and study.ask().id == 0


def test_conditions_too_tangled_to_count_still_give_a_trial():
    space = {f"use{i}": [0, 1] for i in range(30)}
    for i in range(30):
        for j in range(i):
            space[f"link{i}_{j}"] = lgp.Categorical(["a", "b"], when={f"use{i}": 1, f"use{j}": 1})
    assert lgp.Study(space, direction="minimize", strategy="random").ask().id == 0


@pytest.mark.parametrize("fixed", [{"layers": 3}, {"layers": [3]}, {"rate": 0.5}, {"act": "tanh"}])
def test_a_space_that_change_space_takes_also_resumes_the_study(tmp_path, fixed):
    space = {"layers": lgp.Int(1, 5), "rate": lgp.Float(0, 1), "act": ["relu", "tanh"]}
    space["slope"] = lgp.Float(0, 1, when={"act": "relu"})
    study = lgp.Study(space, direction="minimize", directory=tmp_path)
    study.add({"layers": 1, "rate": 0.2, "act": "relu", "slope": 0.1}, 1.0)
    study.change_space(space | fixed)
    again = lgp.Study(space | fixed, direction="minimize", directory=tmp_path)
    [(name, value)] = fixed.items()
    assert again.ask().params[name] == (3 if name == "layers" else value) and again.best.value == 1


def test_a_bare_value_fixes_a_parameter_of_a_new_study():
    study = lgp.Study({"layers": 3, "x": lgp.Float(0, 1)}, direction="minimize")
    assert study.ask().params == {"layers": 3, "x": 0.5}


@pytest.mark.parametrize("high", [2**63 - 1, 2**64 - 1, 10**30])
def test_a_constraint_may_name_an_integer_of_any_width(high):
    study = new_study({"seed": lgp.Int(0, high)}, constraints=[f"seed > {high // 2}"])
    assert all(high // 2 < trial.params["seed"] <= high for trial in study.ask(5))
