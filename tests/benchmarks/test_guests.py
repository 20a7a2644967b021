"""A researcher's own tuners, entered from their own files."""

import json
import sys

import pytest

import lazygp_jax as lgp
from experiments.harness import guests, runner, settings, sources
from experiments.harness.tuners import Setup
from experiments.harness.usage import UsageError

RANDOM_SEARCH = """
import numpy as np
from lazygp_jax.space.encoding import Space

class Mine:
    def __init__(self, setup):
        self.space = Space(setup.space)
        self.rng = np.random.default_rng(setup.seed)

    def ask(self):
        return None, self.space.from_unit(self.rng.random(len(self.space)))

    def tell(self, handle, value):
        pass

    def add(self, params, value):
        pass
"""
FIXED = """
import helper

class Mine:
    def __init__(self, setup):
        pass

    def ask(self):
        return {}, {"x1": 2.275, "x0": X0 + helper.SHIFT}  # not in the space's order

    def tell(self, handle, value):
        pass
"""
TAKE_A_TUNER = [name for name in settings.names() if "tuners" in settings.load(name, "smoke")]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    sys.modules.pop("helper", None)


def run(name, folder, *flags, **options):
    return runner.reproduce(name, "smoke", folder, overrides=flags, **options)


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("raw/*")}


@pytest.mark.slow
@pytest.mark.parametrize("name", TAKE_A_TUNER)
def test_a_tuner_and_a_variant_enter_every_comparison(name, tmp_path, data_dir):
    (tmp_path / "mine.py").write_text(RANDOM_SEARCH + "variant = {'strategy': 'random'}")
    flags = "--tuner=mine.py:Mine", "--tuner=mine.py:variant"
    text, _ = run(name, tmp_path, *flags, data_dir=data_dir)
    tables = "".join(line for line in text.splitlines() if line.startswith("|"))
    assert "mine.py:Mine" in tables and "mine.py:variant" in tables and "ours" in tables


def test_a_variant_that_changes_nothing_scores_as_ours_does(tmp_path):
    (tmp_path / "mine.py").write_text("same = {'strategy': 'random'}")
    text, _ = run("shapes", tmp_path, "--tuner=mine.py:same")
    rows = dict(line.split(" | ", 1) for line in text.splitlines() if line.startswith("| "))
    assert rows["| mine.py:same"] == rows["| ours"]


def test_a_changed_file_or_helper_is_run_again_and_nothing_else_is(tmp_path):
    def final_regret(x0, shift):
        (tmp_path / "mine.py").write_text(f"X0 = {x0}\n{FIXED}")
        (tmp_path / "helper.py").write_text(f"SHIFT = {shift}")
        sys.modules.pop("helper", None)
        before = stamps(tmp_path / "regret/smoke")
        _, folder = run("regret", tmp_path, "--tuner=mine.py:Mine")
        after = stamps(folder)
        assert before.items() <= after.items()
        new = [name for name in after.keys() - before.keys() if "Mine" in name]
        assert len(after) - len(before) == len(new) or not before
        return [json.loads((folder / "raw" / name).read_text())["result"][-1] for name in new]

    at_the_minimum = pytest.approx([0], abs=1e-3)
    assert final_regret(3.14, 0) == at_the_minimum
    assert final_regret(3.14, 0) == []
    assert final_regret(5.14, 0) > [1]
    assert final_regret(5.14, -2) == at_the_minimum


def test_a_digest_follows_every_kind_of_import(tmp_path):
    files = {
        "mine.py": "import os, a\ndef later():\n    from pkg import b",
        "a.py": "import mine",
        "pkg/__init__.py": "",
        "pkg/b.py": "from .c import x",
        "pkg/c.py": "x = 1",
        "unused.py": "",
    }
    (tmp_path / "pkg").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for name, text in files.items():
        before = sources.of_script(tmp_path / "mine.py")
        (tmp_path / name).write_text(text + "\n# changed")
        assert (sources.of_script(tmp_path / "mine.py") == before) == (name == "unused.py")


def test_changed_code_or_settings_of_ours_are_run_again(tmp_path, monkeypatch):
    def count(*flags):
        return len(stamps(run("outages", tmp_path, *flags)[1]))

    assert [count(), count(), count("--config.settings=design=random"), count()] == [3, 3, 6, 6]
    monkeypatch.setattr(sources, "of_project", lambda: "edited")
    assert count() == 9


def test_a_tuner_hears_of_each_step_and_can_stop_a_run(tmp_path):
    stopper = """
heard = []
class Stopper(Mine):
    def ask(self):
        heard.append([])
        return heard[-1], super().ask()[1]

    def report(self, handle, step, value):
        handle.append(step)
        return step == 3 and len(heard) > 1

    def tell(self, handle, value):
        handle.append("told")
"""
    (tmp_path / "mine.py").write_text(RANDOM_SEARCH + stopper)
    run("shapes", tmp_path, "--tuner=mine.py:Stopper")
    first, *others = sys.modules[f"guest_{sources.of_script(tmp_path / 'mine.py')}"].heard
    assert first == [*range(1, 30), "told"]
    assert len(others) > 100 and all(steps == [1, 2, 3] for steps in others)


def test_params_reach_a_task_in_the_spaces_order(tmp_path):
    (tmp_path / "mine.py").write_text(f"X0 = 1.0\n{FIXED}")
    (tmp_path / "helper.py").write_text("SHIFT = 0")
    space = dict.fromkeys(("x0", "x1"), lgp.Float(0, 5))
    _, params = guests.load("mine.py:Mine").start(Setup(space, 0)).ask()
    assert list(params.items()) == [("x0", 1.0), ("x1", 2.275)]


def asking(answer):
    return f"{RANDOM_SEARCH}\nMine.ask = lambda self: {answer}"


@pytest.mark.parametrize(
    ("source", "address", "message"),
    [
        ("", "mine.py", "FILE.py:NAME"),
        ("", "mine.py:", "FILE.py:NAME"),
        ("", "mine", "Give your own as FILE.py:NAME"),
        ("", "other.py:Mine", "There is no file"),
        ("", ".:Mine", "There is no file"),
        ("method = {}", "mine.py:metod", "Did you mean method"),
        ("x = (", "mine.py:x", "SyntaxError.*line 1"),
        ("\nimport no_such_module", "mine.py:x", "at line 2.*no_such_module"),
        ("raise SystemExit(0)", "mine.py:x", "at line 1.*SystemExit"),
        ("x = 3", "mine.py:x", "cannot be entered"),
        ("def x(): pass", "mine.py:x", "takes a setup"),
        ("def x(setup): pass", "mine.py:x", r"has no ask\(\)"),
        ("x = {'lagg': 3}", "mine.py:x", "lagg"),
        (asking("{'x0': 0}"), "mine.py:Mine", r"must return \(handle, params\)"),
        (asking("(0, {'x0': 0})"), "mine.py:Mine", "not in the space.*x1"),
        (asking("(0, {'x0': 0, 'x1': 99})"), "mine.py:Mine", "not in the space.*x1"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_named(source, address, message, tmp_path):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(UsageError, match=message):
        run("regret", tmp_path, f"--tuner={address}")


def test_a_config_that_compares_no_tuners_names_those_that_do(tmp_path):
    with pytest.raises(UsageError, match="lazy_fig4 takes no --tuner. These do: .*live"):
        run("lazy_fig4", tmp_path, "--tuner=mine.py:Mine")
