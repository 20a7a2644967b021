"""Any input gives a value or a named error, in little time and memory."""

import contextlib
import json
import math
import resource
import subprocess
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lazygp_jax as lgp
from lazygp_jax.exchange import cells, importing
from lazygp_jax.storage import parsing
from lazygp_jax.storage.settings import settings_file
from tests.support.shell import LAZYGP

BRACKETS = "[" * 5000 + "]" * 5000
ALIASES = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 10)
)
CHAIN = "a0: &a0 []\n" + "".join(f"a{i}: &a{i} [*a{i - 1}]\n" for i in range(1, 2000))
DIGITS = "9" * 100_000
HUGE = None  # a sparse file of 3 GB
CASES = {
    "json brackets": ("a.json", f'{{"trials": {BRACKETS}}}', "nested more than 50"),
    "json 500 deep": ("a.json", f'{{"trials": {"[" * 500}{"]" * 500}}}', "nested more than 50"),
    "json digits": ("a.json", f'{{"trials": [{{"params": {{"x": {DIGITS}}}}}]}}', "100 digits"),
    "bopt brackets": ("meta.yml", f"hyperparameters: {BRACKETS}", "nested more than 50"),
    "bopt aliases": ("meta.yml", f"{ALIASES}hyperparameters: *a9", "aliases expand"),
    "bopt chain": ("meta.yml", f"{CHAIN}hyperparameters: *a1999", "nested more than 50"),
    "bopt circle": ("meta.yml", "hyperparameters: &a {x: *a}", "nested more than 50"),
    "cell digits": ("a.csv", f"x,value\n0.5,{DIGITS}\n", "a number may have 400"),
    "cell of nearly digits": ("a.csv", f"x,value\n{DIGITS}x,1\n", "a number may have 400"),
    "cell of quotes": ("a.csv", "x,value\n" + "'" * 100_000 + ",1\n", "a number may have 400"),
    "cell brackets": ("a.csv", f"x,value,curve\n0.5,1,{BRACKETS}\n", "nested more than 50"),
    "huge table": ("a.csv", HUGE, "larger than 200 MB"),
    "settings brackets": ("my exp/settings.yaml", f"space: {BRACKETS}", "nested more than 50"),
    "settings aliases": ("my exp/settings.yaml", f"{ALIASES}space: *a9", "aliases expand"),
    "settings digits": ("my exp/settings.yaml", f"seed: 0x{DIGITS}", "100 digits"),
    "huge settings": ("my exp/settings.yaml", HUGE, "larger than 4 MB"),
    "journal brackets": ("my exp/journal.jsonl", f"{BRACKETS}\n", "line 1 is damaged"),
    "huge journal": ("my exp/journal.jsonl", HUGE, "journal.jsonl"),
}


def confine():
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (25, 25))


@pytest.mark.parametrize("case", CASES)
def test_input_past_a_limit_is_refused_in_one_line(lazygp, case, monkeypatch):
    name, content, said = CASES[case]
    lazygp.init()
    with open(name, "w") as file:
        file.truncate(3 * 10**9) if content is HUGE else file.write(content)
    words = ["exp"] if "/" in name else ["import", name]
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each thread reserves address space
    done = subprocess.run(
        [*LAZYGP, *words, "-C", lazygp.study], capture_output=True, text=True, preexec_fn=confine
    )
    Path(name).unlink()
    assert done.returncode == 1 and said in done.stderr, done.stderr[-2000:]
    assert done.stderr.count("\n") == 1 and len(done.stderr) < 1000


def test_aliases_within_the_limits_are_read():
    assert parsing.load_yaml("a: &a [1, [2]]\nb: [*a, *a]")["b"] == [[1, [2]]] * 2


SPACE = {"x": lgp.Float(-1, 1), "n": lgp.Int(1, 9), "c": [None, True, 3, "a"]}
SCRAPS = st.sampled_from(
    [*"0123456789.,;-+eE'\"\n\t =:[]{}&*!%#|?", "nan", "inf", "None", "1e999", "١", "²", "\0", "a"]
)
CELLS = st.one_of(st.lists(SCRAPS, max_size=6).map("".join), st.text(max_size=5))
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | CELLS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(CELLS, inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=400)
@given(CELLS, st.sampled_from(list(lgp.Study(SPACE, direction="minimize").space.values())))
def test_a_cell_is_a_value_or_a_value_error(text, kind):
    with contextlib.suppress(ValueError):
        found = cells.value(kind, text)
        assert found in kind.choices if hasattr(kind, "choices") else isinstance(found, int | float)
    for found in (cells.epoch_seconds(text), cells.seconds(text)):
        assert found is None or math.isfinite(found)
    assert cells.restored(cells.defused(text)) == text


@settings(max_examples=200)
@given(st.floats(allow_nan=False), st.sampled_from(".,"))
def test_a_number_is_read_as_it_was_written(number, mark):
    assert cells.number(repr(number).replace(".", mark), mark) == number


def imports_all_or_nothing(folder, text):
    (path := folder / "input").write_text(text, errors="replace")
    study = lgp.Study(SPACE, direction="minimize", strategy="random")
    try:
        added = importing.add_to(study, path).added
    except ValueError as error:
        added = 0
        assert str(error).startswith(str(path)) and "\n" not in str(error)
    assert len(study.trials) == added
    json.dumps(
        [[t.params, t.value, t.run_time, t.created_at] for t in study.trials], allow_nan=False
    )


ROW = {
    "x": 0.5,
    "n": 2,
    "c": "a",
    "value": 1,
    "state": "complete",
    "run_time": 1,
    "curve": [[1, 2]],
}
ROW |= {"created_at": "2025-01-01", "grad_x": 1, "reason": ""}


@settings(max_examples=300)
@given(st.sampled_from(list(ROW)), CELLS)
def test_a_table_with_any_cell(tmp_path_factory, column, text):
    row = ";".join(map(str, (ROW | {column: text}).values()))
    imports_all_or_nothing(tmp_path_factory.getbasetemp(), f"{';'.join(ROW)}\n{row}\n")


@settings(max_examples=300)
@given(st.sampled_from([*ROW, "params", "grad", "metrics", "finished_at"]), VALUES)
def test_an_export_with_any_value(tmp_path_factory, key, value):
    trial = ROW | {key: value}
    trial = {"params": {name: trial[name] for name in SPACE}} | trial
    imports_all_or_nothing(tmp_path_factory.getbasetemp(), json.dumps({"trials": [trial]}))


SETTINGS = """\
format: 2
direction: minimize
seed: 0
space:
  x: {type: float, low: 0, high: 1, log: false, step: 0.5}
  c: {type: categorical, choices: [a, b]}
preset: default
options: {lag: 3, kernel: rbf}
prior: [{x: 0.5}]
"""
PLACES = ["2", "minimize", "seed: 0", "float", "low: 0", "1", "false", "0.5", "[a, b]", "b]"]
PLACES += ["default", "3", "rbf", "lag", "{x: 0.5}", "space", "type", "{lag: 3, kernel: rbf}"]


@settings(max_examples=600)
@given(
    st.sampled_from(PLACES),
    CELLS
    | VALUES.map(json.dumps)
    | st.sampled_from(
        ["!!int a", "!!set {a}", "2025-13-01", "2025-01-01", "!!binary a", "{[a]: 1}"]
    ),
)
def test_settings_with_any_edit(place, text):
    key, colon, _ = place.rpartition(": ") if place[0].isalpha() else ("", "", "")
    edited = SETTINGS.replace(place, key + colon + text, 1).encode(errors="replace")
    try:
        found = settings_file.parse(Path("settings.yaml"), edited)
    except ValueError as error:
        assert str(error).startswith("settings.yaml") and "\n" not in str(error)
    else:
        json.dumps(found.plain(), allow_nan=False)


def test_none_typed_among_the_choices_is_none_and_the_text_stays_text(tmp_path):
    lgp.Study({"a": [3, "x"], "b": ["None", "y"]}, direction="minimize", directory=tmp_path)
    path = tmp_path / "settings.yaml"
    path.write_text(path.read_text().replace("[3, x]", "[3, x, None]"))
    space = lgp.Study.load(tmp_path).space
    assert (space["a"].choices, space["b"].choices) == ((3, "x", None), ("None", "y"))


@pytest.mark.parametrize("typed", [False, True])
def test_format_1_wrote_the_text_none_without_quotes(tmp_path, typed):
    def made(choices):
        plain = {
            "direction": "minimize",
            "seed": 0,
            "space": {"a": {"type": "categorical", "choices": choices}},
        }
        return {
            "op": "settings",
            "time": 0,
            "preset": "default",
            "options": {},
            "prior": [],
        } | plain

    lines = [{"journal": "lazygp-jax", "format": 1}, made(["x"] if typed else ["x", "None"])]
    (tmp_path / "journal.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    (tmp_path / "settings.yaml").write_text(
        "format: 1\ndirection: minimize\nseed: 0\n"
        "space:\n  a: {type: categorical, choices: [x, None]}  # mine\n"
    )
    expected = ("x", None if typed else "None")
    study = lgp.Study.load(tmp_path)
    assert study.space["a"].choices == expected
    settings_file.write(tmp_path / "settings.yaml", study.settings)
    assert lgp.Study.load(tmp_path).space["a"].choices == expected
    assert "# mine" in (tmp_path / "settings.yaml").read_text()
