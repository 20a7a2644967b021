"""Metrics, several objectives and constraints."""

import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.core import front

PLANE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}
BOTH = {"error": "minimize", "speed": "maximize"}
AT = {"x": 0.5, "y": 0.5}


def new_study(direction, **more):
    return lgp.Study(PLANE, direction=direction, **{"seed": 0, "strategy": "random"} | more)


def test_every_metric_is_kept(tmp_path):
    study = new_study({"acc": "maximize"}, directory=tmp_path)
    study.add(AT, {"acc": 0.5, "loss": math.inf})
    study.tell(study.ask(), 0.25)
    study.optimize(lambda p: ({"acc": acc, "é/loss": 1 - acc} for acc in (0.5, 0.75)), 1)
    with pytest.warns(UserWarning, match=r"\['path'\] were dropped"):
        study.optimize(lambda p: {"acc": 0.125, "path": "model.pt"}, 1)
    for each in (study, lgp.Study.load(tmp_path)):
        assert [trial.metrics for trial in each.trials] == [
            {"acc": 0.5, "loss": math.inf},
            {"acc": 0.25},
            {"acc": 0.75, "é/loss": 0.25},
            {"acc": 0.125},
        ]
        assert (each.best.value, each.best.curve) == (0.75, [(1, 0.5), (2, 0.75)])
        assert each.direction == {"acc": "maximize"} and each.front == [each.best]
    for line in (tmp_path / "journal.jsonl").read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_a_misspelt_metric_is_an_error_that_keeps_the_numbers(tmp_path):
    study, said = new_study({"loss": "minimize"}, directory=tmp_path), "los=1.0, acc=2.0. Is 'los'"
    with pytest.raises(ValueError, match=said):
        study.tell(trial := study.ask(), {"los": 1, "acc": 2})
    assert lgp.Study.load(tmp_path).trials[0].metrics == {"los": 1, "acc": 2}
    assert study.tell(trial, {"loss": 1}).metrics["acc"] == 2
    with pytest.raises(ValueError, match=said):
        study.add(AT, {"los": 1, "acc": 2})
    study.optimize(lambda p: {"los": 1, "acc": 2}, 1)
    study.optimize(lambda p: ({"los": 1, "acc": 2} for _ in range(3)), 1)
    for failed in study.trials[1:]:
        assert failed.state == "failed" and said in failed.reason and failed.metrics["acc"] == 2
    with pytest.raises(ValueError, match="does not say which metric"):
        new_study("minimize").add(AT, {"loss": 1})


@given(
    st.integers(2, 4).flatmap(lambda m: st.lists(st.tuples(*[st.integers(0, 4)] * m), min_size=1))
)
def test_the_front_is_what_no_other_result_beats(losses):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(front, "_AT_ONCE", 3)
        signs = dict(zip("abcd", [1, -1, 1, -1][: len(losses[0])], strict=False))
        study = new_study({k: "minimize" if s > 0 else "maximize" for k, s in signs.items()})
        for i, loss in enumerate(losses):
            study.add(AT, {k: s * v for (k, s), v in zip(signs.items(), loss, strict=True)})
            assert i % 5 or study.front
        found = [trial.id for trial in study.front]

    def beats(a, b):
        return a != b and all(map(int.__le__, a, b))

    unbeaten = [i for i, loss in enumerate(losses) if not any(beats(o, loss) for o in losses)]
    assert found == sorted(unbeaten, key=losses.__getitem__)


def test_several_objectives_and_a_limit_are_stored_and_modelled(tmp_path):
    limits = {"constraints": ["memory <= 0.8", "x + y >= 0.2"], "thresholds": {"error": 0.9}}
    study = new_study(BOTH, strategy="gp", directory=tmp_path, **limits)
    study.optimize(
        lambda p: {"error": p["x"], "speed": 1e6 * p["x"] * p["y"], "memory": p["y"]}, 12
    )
    again = lgp.Study(PLANE, direction=dict(reversed(BOTH.items())), directory=tmp_path)
    assert (again.constraints, again.thresholds) == tuple(limits.values())
    assert [t.id for t in again.front] == [t.id for t in study.front] != []
    assert all(t.feasible == (t.params["y"] <= 0.8) and t.value is None for t in again.trials)
    assert all(t.feasible for t in again.front) and again.suggest().params == study.ask().params
    expected = again.predict([AT])
    assert expected["error"].median[0] == pytest.approx(0.5, abs=0.1)
    assert expected["speed"].lower[0] < expected["speed"].median[0] == pytest.approx(25e4, rel=0.3)
    assert again.best_so_far is None
    for refused in (lambda: again.best, again.recommend):
        with pytest.raises(ValueError, match=r"study\.front"):
            refused()
    later = new_study("minimize", prior=[again]).settings.prior
    assert again.front[0].params in later and again.front[-1].params in later


def test_an_infeasible_trial_is_complete_and_never_best():
    study = new_study({"loss": "minimize"}, constraints=["latency * x <= 10", "y < 0.9"])
    slow = study.add(AT, {"loss": 0, "latency": 21})
    broken = study.add(AT | {"y": 0.95}, {"loss": 0, "latency": 1})
    unknown = study.add(AT, {"loss": 0, "latency": math.nan})
    assert {(t.state, t.feasible) for t in (slow, broken, unknown)} == {("complete", False)}
    with pytest.raises(ValueError, match="No trial meets"):
        _ = study.best
    assert study.add(AT, {"loss": 5, "latency": 20}) is study.best and study.front == [study.best]
    assert study.snapshot().record.history.best_loss == 5
    with pytest.raises(ValueError, match="no metric 'latency'"):
        study.add(AT, 1.0)
    with pytest.raises(ValueError, match=r"breaks the constraint 'y < 0\.9'"):
        study.enqueue({"y": 0.95})


def test_a_constraint_can_be_added_and_dropped_later(tmp_path):
    study = new_study("minimize", directory=tmp_path)
    study.add(AT, 3.0)
    study = new_study({"loss": "minimize"}, directory=tmp_path)
    study.add(AT, {"loss": 1, "size": 9}), study.add(AT, {"loss": 2, "size": 1})
    limited = new_study({"loss": "minimize"}, directory=tmp_path, constraints=["size < 5"])
    assert [t.feasible for t in study.trials] == [False, False, True] and limited.best.value == 2
    assert new_study({"loss": "minimize"}, directory=tmp_path, constraints=[]).best.value == 1
    assert study.trials[0].metrics == {"loss": 3}


def test_a_run_is_not_stopped_for_trailing_an_infeasible_one():
    seen = []
    rule = {"max_steps": 3, "stopping": lambda curve, history: seen.append(history.best_loss)}
    study = new_study({"loss": "minimize"}, constraints=["size < 5"], **rule)
    for loss, size in [(0, 9), (2, 1), (1, 1)]:

        def run(params, loss=loss, size=size):
            yield from (loss + 1, loss + 1)  # the size is known only at the end
            yield {"loss": loss, "size": size}

        study.optimize(run, 1)
    assert seen == [math.inf] * 4 + [2, 2] and study.best.value == 1


@pytest.mark.parametrize(
    ("direction", "more", "said"),
    [
        ({}, {}, "direction must be"),
        ({"a": "min"}, {}, "direction must be"),
        (["minimize", "maximize"], {}, "or a dict"),
        (BOTH, {"max_steps": 5, "stopping": "halving"}, "does not work with several objectives"),
        (BOTH, {"thresholds": {"eror": 1}}, "'eror'"),
        (BOTH, {"thresholds": {"error": "1"}}, "finite number"),
        ("minimize", {"thresholds": {"value": 1}}, "several objectives"),
        ("minimize", {"constraints": ["z < 1"]}, "'z', which is not a parameter"),
        ("minimize", {"constraints": [lambda p: True]}, "is text"),
        ("minimize", {"constraints": ["abs(x) < 1"]}, "not allowed"),
    ],
)
def test_what_has_no_meaning_is_refused_when_the_study_is_made(direction, more, said):
    with pytest.raises(ValueError, match=said):
        new_study(direction, **more)


def test_several_objectives_keep_curves_but_no_gradient():
    study = new_study(BOTH, max_steps=2, stopping="none")
    study.optimize(lambda p: ({"error": e, "speed": 1} for e in (2, 1)), 1)
    with pytest.warns(UserWarning, match="takes no gradient"):
        study.optimize(lambda p: ({"error": 0, "speed": 0}, {"x": 1.0}), 1)
    study.optimize(lambda p: {"error": 0, "speed": math.nan}, 1)
    assert [(t.state, t.step) for t in study.trials] == [
        ("complete", 2),
        ("complete", None),
        ("failed", None),
    ]


def test_constraints_that_leave_no_point_are_named():
    space = {"a": lgp.Int(1, 4), "b": [0, 1]}
    study = lgp.Study(space, direction="minimize", constraints=["a + b > 9"])
    with pytest.raises(ValueError, match=r"a \+ b > 9"):
        study.optimize(lambda params: 1, 3)
    with pytest.raises(ValueError, match="breaks the constraint"):
        study.enqueue({"a": 2})
    assert not study.trials
