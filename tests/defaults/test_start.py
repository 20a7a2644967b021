"""A study starts from its defaults."""

import dataclasses
import enum
import math
import pickle

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.space.encoding import Space

SPACE = {
    "lr": lgp.Around(3e-4),
    "beta": lgp.NearOne(0.8, 0.9999, default=0.999),
    "dropout": lgp.Float(0, 0.5, step=0.05, default=0.1 + 0.05),
    "layers": lgp.Int(1, 8, default=2),
    "batch": lgp.Ordinal([16, 32, 64], default=64),
    "norm": lgp.Categorical(["batch", None], default=None),
    "groups": lgp.Int(1, 8, default=4, when={"norm": "batch"}),
}
DEFAULTS = {"lr": 3e-4, "beta": 0.999, "dropout": 0.15, "layers": 2, "batch": 64, "norm": None}


def new(space=SPACE, **settings):
    return lgp.Study(space, direction="minimize", **{"seed": 0} | settings)


@pytest.mark.parametrize(
    "settings",
    [{}, {"strategy": "random"}, {"prior": [{"lr": 1e-3}]}, {"preset": "thesis"}, {"n_initial": 1}],
)
def test_the_first_trial_is_the_defaults_and_no_other_is(settings):
    first, *others = new(**settings).ask(4)
    assert (first.params, first.origin) == (DEFAULTS, "default")
    assert all(trial.params != DEFAULTS for trial in others)


def test_a_listed_prior_goes_second():
    assert new(prior=[{"layers": 7}]).ask(2)[1].params["layers"] == 7


def test_what_has_no_default_starts_at_its_centre_or_within_the_constraints():
    space = {"a": lgp.Float(0, 1, default=0.9), "b": lgp.Float(0, 1), "c": ["x", "y"]}
    assert new(space).ask().params == {"a": 0.9, "b": 0.5, "c": "x"}
    first, second = new(space, constraints=["a + b < 1"]).ask(2)
    assert first.params["a"] == 0.9 and first.params["b"] < 0.1
    assert second.origin != "default"


def test_defaults_that_have_a_result_are_not_run_again():
    study = new()
    study.add(DEFAULTS, 1.0)
    assert study.ask().origin == "initial"


def test_defaults_that_are_given_later_run_next(tmp_path):
    study = new({"x": lgp.Float(0, 1), "c": ["a", "b"]}, directory=tmp_path)
    study.tell(study.ask(), 1.0)
    space = {"x": lgp.Float(0, 1, default=0.2), "c": lgp.Categorical(["b", "a"], default="b")}
    assert new(space, directory=tmp_path).ask().params == {"x": 0.2, "c": "b"}


@pytest.mark.parametrize("rule", ["model", "halving", "median", lambda curve, history: True])
def test_no_rule_stops_the_defaults(rule):
    study = new({"x": lgp.Float(0, 1, default=0.2)}, max_steps=9, stopping=rule)
    first, *others = study.ask(8)
    for trial in others:
        if not any(study.report(trial, step, 1 / step + trial.id / 100) for step in range(1, 10)):
            study.tell(trial)
    assert not any(study.report(first, step, 5.0) for step in range(1, 10))


def test_with_a_scale_the_defaults_run_at_the_smallest_size():
    study = new({"lr": lgp.Around(0.01), "width": lgp.Scale([16, 8], target=64)})
    first, *others = study.ask(3)
    assert first.params == {"lr": 0.01, "width": 8}
    assert [trial.params["width"] for trial in others] == [8, 8]


def test_the_settings_keep_every_kind(tmp_path):
    space = SPACE | {
        "decay": lgp.Around(0.1, factor=3, limits=(0, math.inf), when={"layers": [1, 2]}),
        "smoothing": lgp.Float(0, 1, default=0, spread=0.05),
    }
    stored = new(space, directory=tmp_path)
    loaded = lgp.Study.load(tmp_path)
    assert loaded.settings.plain() == stored.settings.plain()
    assert loaded.space["smoothing"] == space["smoothing"]
    assert loaded.ask().params == DEFAULTS | {"decay": 0.1, "smoothing": 0}
    for kind in space.values():
        assert pickle.loads(pickle.dumps(kind)) == kind == dataclasses.replace(kind)


def test_a_default_may_be_an_enums_member(tmp_path):
    Act = enum.StrEnum("Act", ["relu", "tanh"])
    study = new({"act": lgp.Categorical(Act, default=Act.tanh)}, directory=tmp_path)
    assert study.ask().params["act"] is Act.tanh


@pytest.mark.parametrize(
    "kind, said",
    [
        (lgp.Float(0, 1, default=2), "its default 2 is outside"),
        (lgp.Float(0, 1, default="high"), "not a finite number"),
        (lgp.Float(0, 1, step=0.25, default=0.3), "not among the steps"),
        (lgp.Int(1, 10, step=4, default=10), "not among the steps"),
        (lgp.Int(1, 9, default=1.5), "whole number"),
        (lgp.Categorical([0, 1], default=True), "not one of"),
        (lgp.Float(0, 1, spread=0.1), "give a default"),
        (lgp.Float(0, 1, default=0, spread=0), "spread must be"),
        (lgp.Around(0), "positive number"),
        (lgp.Around("3e-4"), "positive number"),
        (lgp.Around(1, factor=0.5), "above 1"),
        (lgp.Around(1, limits=5), "a pair"),
        (lgp.Around(1, limits=(0, math.nan)), "a pair"),
        (lgp.Around(2, limits=(0, 1)), "holds its value"),
        (lgp.NearOne(0.9, 1), "high < 1"),
    ],
)
def test_a_mistake_is_named(kind, said):
    with pytest.raises(ValueError, match=f"Parameter 'x'.*{said}"):
        new({"x": kind})


def test_defaults_that_break_a_constraint_are_refused():
    with pytest.raises(ValueError, match="defaults .* break the constraint"):
        new(constraints=["layers * batch < 100"])


def test_near_one_is_a_log_scale_of_the_distance_from_one():
    near = Space({"x": lgp.NearOne(0, 0.9999)})
    mirrored = Space({"x": lgp.Float(1e-4, 1, log=True)})
    for u in np.linspace(0, 1, 9)[:, None]:
        value = near.from_unit(u)["x"]
        assert 1 - value == pytest.approx(mirrored.from_unit(1 - u)["x"])
        assert near.to_unit({"x": value}) == pytest.approx(u)
    below, at, above = (near.from_unit(np.array([u])) for u in (0.4999, 0.5, 0.5001))
    slope = (above["x"] - below["x"]) / 0.0002
    assert near.encode_gradient(at, {"x": 1.0}) == pytest.approx([slope], rel=1e-5)


def test_near_one_meets_constraints_and_can_be_fixed():
    space = {"a": lgp.NearOne(0, 0.999), "b": lgp.NearOne(0, 0.999)}
    study = new(space, constraints=["a > 0.998", "b < 0.1"], strategy="random")
    for trial in study.ask(10):
        assert trial.params["a"] > 0.998 and trial.params["b"] < 0.1
    study.change_space(space | {"b": 0})
    assert study.ask().params["b"] == 0
