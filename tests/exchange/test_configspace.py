"""Files that the real ConfigSpace wrote, read as spaces."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.exchange import configspace
from lazygp_jax.space import expressions
from lazygp_jax.space.encoding import Space

FILES = Path(__file__).with_name("files")


@pytest.mark.parametrize("ending", ["json", "yaml"])
def test_every_kind_of_parameter_and_condition(ending):
    space, constraints = configspace.read(FILES / f"configspace.{ending}")
    assert space == {
        "deep": lgp.Categorical([True, False, None]),
        "epochs": lgp.Categorical([10]),
        "layers": lgp.Int(1, 4),
        "lr": lgp.Float(1e-5, 0.1, log=True),
        "optimizer": lgp.Categorical(["sgd", "adam", "rmsprop"]),
        "size": lgp.Ordinal(["s", "m", "l"]),
        "beta": lgp.Float(0.8, 0.999, when={"optimizer": ["adam", "rmsprop"], "size": ["s", "m"]}),
        "drop": lgp.Float(0, 0.5, when={"size": ["m", "l"]}),
        "momentum": lgp.Float(0, 0.99, when={"optimizer": ["sgd", "rmsprop"]}),
        "width3": lgp.Int(16, 512, log=True, when={"layers": [3, 4]}),
    }
    assert constraints == ["not (optimizer == 'adam' and (size == 'm' or size == 'l'))"]


@pytest.mark.parametrize("ending", ["json", "yaml"])
def test_the_space_has_exactly_the_points_that_configspace_draws(ending):
    space, constraints = configspace.read(FILES / f"configspace_finite.{ending}")
    ours = Space(space, [expressions.parse(text) for text in constraints]).grid()
    theirs = (FILES / "configspace_finite_points.jsonl").read_text().splitlines()
    assert sorted(json.dumps(point, sort_keys=True) for point in ours) == theirs


def edited(folder, change):
    content = json.loads((FILES / "configspace.json").read_text())
    by_name = {spec["name"]: spec for spec in content["hyperparameters"]}
    change(content, by_name, {spec["child"]: spec for spec in content["conditions"]})
    (path := folder / "space.json").write_text(json.dumps(content))
    return path


REFUSED = {
    "'lr' is a beta_float": lambda _, p, c: p["lr"].update(type="beta_float"),
    "'lr': its default 5 is outside": lambda _, p, c: p["lr"].update(default_value=5),
    "'optimizer' has weights": lambda _, p, c: p["optimizer"].update(weights=[1, 2, 3]),
    "'beta' has an OR over several parents": lambda _, p, c: c["beta"].update(type="OR"),
    "'width3' depends on the float 'lr'": lambda _, p, c: c["width3"].update(parent="lr"),
    "it names 'depth'": lambda _, p, c: c["width3"].update(parent="depth"),
    "no 'upper'": lambda _, p, c: p["lr"].pop("upper"),
    "no list of 'hyperparameters'": lambda content, p, c: content.clear(),
}


@pytest.mark.parametrize("said", REFUSED)
def test_what_we_cannot_express_is_refused_by_name(tmp_path, said):
    with pytest.raises(ValueError, match=f"space.json: .*{said}"):
        configspace.read(edited(tmp_path, REFUSED[said]))


def entries(node):
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    if isinstance(node, dict):
        yield from ((node, key) for key in node)
    for child in children:
        yield from entries(child)


@settings(max_examples=300)
@given(st.integers(0, 999), st.sampled_from([None, "", "lr", "AND", -1, 1e999, [], [[]], {}]))
def test_any_edit_gives_a_space_or_one_line(tmp_path_factory, place, value):
    def change(content, *_):
        owner, key = (found := list(entries(content)))[place % len(found)]
        owner[key] = value

    path = edited(tmp_path_factory.getbasetemp(), change)
    try:
        assert Space(configspace.read(path).space)
    except ValueError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)


def test_one_chosen_default_makes_them_all_count(tmp_path):
    path = edited(tmp_path, lambda _, p, c: p["optimizer"].update(default_value="adam"))
    defaults = Space(configspace.read(path).space).defaults
    assert defaults["optimizer"] == "adam" and defaults["lr"] == pytest.approx(1e-3)


@pytest.mark.parametrize(("log", "sigma"), [(False, 0.05), (True, 2.0)])
def test_a_normal_has_the_centre_and_the_width_of_configspaces_own_draws(tmp_path, log, sigma):
    cs = pytest.importorskip("ConfigSpace")
    theirs = cs.ConfigurationSpace(seed=0)
    theirs.add(cs.Float("x", (1e-4, 100), log=log, distribution=cs.Normal(0.5, sigma)))
    theirs.to_json(tmp_path / "space.json")
    kind = configspace.read(tmp_path / "space.json").space["x"]
    draws = np.array([each["x"] for each in theirs.sample_configuration(2000)])
    assert kind.default == 0.5
    assert kind.spread == pytest.approx(np.std(np.log10(draws) if log else draws), rel=0.05)
