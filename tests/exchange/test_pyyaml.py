"""ConfigSpace's and bopt's YAML means what PyYAML, which wrote it, reads in it."""

import itertools
from pathlib import Path

import pytest

import lazygp_jax as lgp
from lazygp_jax.exchange import bopt, configspace, pyyaml

yaml = pytest.importorskip("yaml")
WORDS = [
    "yes",
    "No",
    "on",
    "OFF",
    "y",
    "N",
    "~",
    "null",
    "1.0e+3",
    "1.0e3",
    "1e-3",
    "0o17",
    "0x1e5",
]
WORDS += ["1:30", "1:30.5", "-.inf", "2020-01-01", "0b11", "1_000", "1E+5", "-1.e-3", "010"]


def test_plain_scalars_are_read_as_pyyaml_reads_them():
    short = ["".join(w) for n in (1, 2, 3) for w in itertools.product("018.e-_", repeat=n)]
    text = "".join(f"- {word}\n" for word in [*WORDS, *short] if word not in ("-", "---"))
    assert repr(pyyaml.load(text)) == repr(yaml.safe_load(text))
    assert pyyaml.load("%YAML 1.2\n---\n[1e-3, yes]") == [0.001, "yes"]


def test_text_stays_text_in_every_part_of_a_configspace_file(tmp_path):
    cs = pytest.importorskip("ConfigSpace")
    theirs = cs.ConfigurationSpace({"tag": [*WORDS, "08"], "fixed": "5e-4", "lr": (1e-5, 0.1)})
    theirs.add(cs.OrdinalHyperparameter("size", ["1e3", "09", "1e4"]))
    theirs.add(cs.InCondition(theirs["lr"], theirs["tag"], ["1e-3", "08"]))
    theirs.add(cs.ForbiddenEqualsClause(theirs["size"], "1e4"))
    theirs.to_yaml(tmp_path / "s.yaml"), theirs.to_json(tmp_path / "s.json")
    assert configspace.read(tmp_path / "s.yaml") == configspace.read(tmp_path / "s.json")


def test_a_typed_bound_is_still_a_number(tmp_path):
    (path := tmp_path / "s.yaml").write_text(
        "hyperparameters: [{name: lr, type: uniform_float, lower: 1e-5, upper: 1e-1}]\n"
        "forbiddens: [{name: lr, type: CLAUSE_GT, value: 1e-2}]"
    )
    assert configspace.read(path) == ({"lr": lgp.Float(1e-5, 0.1)}, ["not (lr > 0.01)"])


def test_bopts_program_gets_its_choices_as_before(lazygp):
    choices = {"a": ["08", "1e-3"], "b": ["3.1", "3.10"], "c": ["1e3", "y", "0o7"]}
    meta = {
        "hyperparameters": {n: {"type": "discrete", "values": v} for n, v in choices.items()},
        "runner": {"script_path": "sh", "arguments": ["-c", 'echo "$*" >got', "sh", "1e-4"]},
        "samples": [{"collect_flag": 4, "hyperparam_values": [0, 1, 0], "result": "1e-05"}],
    }
    Path("meta.yml").write_text(yaml.dump(meta))
    lazygp("import", "meta.yml")
    study = lgp.Study.load(lazygp.study)
    assert (study.best.params, study.best.value) == ({"a": 8, "b": "3.10", "c": "1e3"}, 1e-5)
    assert study.settings.program["spellings"] == {"a": choices["a"]}
    assert study.settings.program["command"][-1] == "1e-4"


@pytest.mark.parametrize(
    ("kind", "low", "high", "buckets", "values"),
    [
        ("float", 0, 0.8, 5, [0, 0.2, 0.4, 0.6, 0.8]),
        ("float", 0, 1, 4, [0, 1 / 3, 2 / 3, 1]),
        ("logscale_float", 0.1, 0.5, 3, [0.1, 0.3, 0.5]),
        ("int", 1, 4, 4, [1, 2, 3, 4]),
        ("int", 1, 3, 9, [1, 2, 3]),
        ("int", 16, 64, 3, [16, 40, 64]),
        ("int", -5, 5, 4, [-5, -1, 1, 5]),
        ("logscale_int", 1, 11, 4, [1, 4, 7, 11]),
        ("int", 2, 2, 1, [2]),
    ],
)
def test_bopts_buckets_are_its_values(kind, low, high, buckets, values):
    spec = {"type": kind, "low": low, "high": high, "buckets": buckets}
    ours = bopt.read({"hyperparameters": {"p": spec}}).space["p"]
    levels = [ours.level(index) for index in range(ours.count)]
    assert levels == pytest.approx(values, rel=1e-13) and levels[-1] == high
