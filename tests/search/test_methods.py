"""A preset is a list of parts, which can be taken apart and handed to a study."""

import math
import pickle

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax import presets

SQUARE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}


def bowl(params):
    return abs(params["x"] - 0.5) + abs(params["y"] - 0.5)


def curve(params):
    for step in range(1, 13):
        yield bowl(params) + 1 / step


def failing(params):
    return math.nan if params["x"] > 0.55 else (params["x"] - 0.6) ** 2 + params["y"]


def tried(objective=bowl, n=12, **settings):
    study = lgp.Study(SQUARE, direction="minimize", seed=0, **settings)
    study.optimize(objective, n, progress=False)
    return [(trial.proposer, trial.params, trial.step) for trial in study.trials]


@pytest.mark.parametrize("name", ["default", "lazy_paper", "thesis", "accsmbo"])
def test_a_presets_parts_are_the_preset(name):
    by_parts = lgp.Study(SQUARE, direction="minimize", seed=0, preset=getattr(presets, name)())
    by_name = lgp.Study(SQUARE, direction="minimize", seed=0, preset=name)
    assert by_parts.settings.plain() == by_name.settings.plain()


@pytest.mark.parametrize(
    ("name", "objective", "settings"),
    [
        ("escape", bowl, {}),
        ("warp", bowl, {}),
        ("kernel_fit", bowl, {}),
        ("kernel_prior", bowl, {}),
        ("latin_hypercube", bowl, {}),
        ("whole_space", bowl, {}),
        ("chance_of_success", failing, {}),
        ("screening", curve, {"max_steps": 12, "n": 25}),
        ("screening_margin", curve, {"max_steps": 12, "n": 25}),
        ("stopping", curve, {"max_steps": 12}),
    ],
)
def test_a_method_without_a_part_searches_differently(name, objective, settings):
    without = tried(objective, preset=presets.default().without(name), **settings)
    assert without != tried(objective, **settings)
    assert name not in {proposer for proposer, _, _ in without}


def test_without_the_trust_region_a_long_study_keeps_the_whole_space(tmp_path):
    def next_proposers(study):
        return {study.ask().proposer for _ in range(4)}

    def proposers(**settings):
        study = lgp.Study(SQUARE, direction="minimize", seed=0, **settings)
        for x, y in np.random.default_rng(0).random((129, 2)).tolist():
            study.add({"x": x, "y": y}, x + y)
        return next_proposers(study)

    assert "trust_region" in proposers()
    assert proposers(without=["trust_region"]) == {"whole_space", "escape"}
    method = presets.default().without("trust_region")
    assert proposers(preset=method, directory=tmp_path) == {"whole_space", "escape"}
    assert next_proposers(lgp.Study.load(tmp_path)) == {"whole_space", "escape"}


def test_a_swapped_part_is_the_setting_of_that_name():
    method = presets.default().replacing("stopping", presets.halving())
    assert tried(curve, preset=method, max_steps=12) == tried(
        curve, stopping="halving", max_steps=12
    )


def corner_first(history, rng):
    return None if history.points() else {"x": 0.0, "y": 0.0}


def test_a_proposer_of_ones_own_takes_its_turn_and_is_asked_for_on_reopening(tmp_path):
    method = presets.default().inserting(presets.proposer("corner", corner_first), before="design")
    assert [each[0] for each in tried(n=2, preset=method, directory=tmp_path)] == [
        "corner",
        "design",
    ]
    with pytest.raises(ValueError, match="preset=your_method"):
        lgp.Study.load(tmp_path).ask()
    assert len(tried(n=1, preset=method, directory=tmp_path)) == 3
    in_memory = lgp.Study(SQUARE, direction="minimize", preset=method)
    assert pickle.loads(pickle.dumps(in_memory)).ask().proposer == "corner"


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        (lambda: presets.default().without("trust region"), "its parts are .*trust_region"),
        (lambda: presets.default().without("gp"), "replace it instead"),
        (lambda: presets.default().replacing("stopping", "halving"), r"presets.halving\(\)"),
        (lambda: presets.default().inserting(presets.median(), before="gp"), "`replacing`"),
        (lambda: lgp.Study(SQUARE, direction="minimize", without="warp"), "warp=False"),
        (lambda: lgp.Study(SQUARE, direction="minimize", without="escapes"), "no part 'escapes'"),
        (lambda: lgp.Study(SQUARE, direction="minimize", preset=presets.default), "give a method"),
    ],
)
def test_a_mistake_names_its_fix(mistake, said):
    with pytest.raises(ValueError, match=said):
        mistake()


def test_a_strategy_can_decode_what_it_is_given():
    space = {"optimizer": ["adam", "lion", "sgd", "muon"], "layers": lgp.Int(1, 5)}
    space["lr"] = lgp.Float(1e-5, 1, log=True, when={"optimizer": ["lion", "sgd"]})
    checked = []

    def strategy(history, rng):
        space = history.space
        for result, x in zip(history.results, history.observations().x, strict=True):
            decoded = space.from_unit(x), space.decode(x), space.from_unit(x + 1e-12)
            for params in (*decoded, space.from_unit(space.to_unit(result.params))):
                assert params == pytest.approx(result.params)
            checked.append(result.params["optimizer"])
        return space.from_unit(rng.random(len(space)))

    study = lgp.Study(space, direction="minimize", seed=0, strategy=strategy)
    study.optimize(lambda params: params["layers"], 20, progress=False)
    assert set(checked) == {"adam", "lion", "sgd", "muon"}
