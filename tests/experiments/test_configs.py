import csv
import json
import re
from pathlib import Path

import pytest

from configs import SIZES
from experiments.benchmarks.timed.dashboard import chromium_path
from experiments.harness import runner, settings
from experiments.harness.usage import UsageError

DOCS = Path(__file__).parents[2] / "docs"
NEED_NO_DATA = re.compile(
    "lazy_fig[2-6]|lazy_table1|accsmbo_fig3|thesis_.*|scale|speed|append|startup|population|live|"
    "forecasts|shapes|sklearn|intervals|regret|pure|bbob|traps|failures|outages|batches|gradients|"
    "priors|handover|storage|dashboard|scale_honesty|compare_.*"
)
HAVE_A_PICTURE = re.compile(
    "lazy_.*|accsmbo_.*|hoag_(fig.|mnist)|thesis_.*|curves.*|fronts|limits|trees|regret|scale|speed"
)


@pytest.mark.parametrize("name", settings.names())
def test_every_config_runs_at_smoke_size_and_resumes(name, tmp_path, request):
    if name == "dashboard" and chromium_path() is None:
        pytest.skip("Chromium is not on PATH")
    # An empty folder, because with none a loader would download.
    data_dir = tmp_path if NEED_NO_DATA.fullmatch(name) else request.getfixturevalue("data_dir")
    text, folder = runner.reproduce(name, "smoke", tmp_path, data_dir=data_dir)

    manifest = json.loads((folder / "config.json").read_text())
    assert manifest["size"] == "smoke" and manifest["versions"]["jax"]
    assert bool(manifest["data"]) == (data_dir != tmp_path)
    assert "at size smoke" in text and all(copy in text for copy in manifest["data"].values())
    assert any(folder.glob("*.png" if HAVE_A_PICTURE.fullmatch(name) else "*.csv"))
    assert not any(folder.glob("unfinished/*"))
    for table in folder.glob("*.csv"):
        rows = list(csv.DictReader(table.read_text().splitlines()))
        assert rows and all("at size smoke" in row["made by"] for row in rows)

    written = {path: path.stat().st_mtime_ns for path in folder.glob("raw/*")}
    assert runner.reproduce(name, "smoke", tmp_path, data_dir=data_dir)[0] == text
    assert written and written == {path: path.stat().st_mtime_ns for path in folder.glob("raw/*")}


@pytest.mark.parametrize("name", settings.names())
def test_every_config_has_each_size_and_is_in_the_docs(name):
    assert len({tuple(settings.load(name, size).keys()) for size in SIZES}) == 1
    assert f"`{name}`" in (DOCS / "reproduce.md").read_text()


def test_flags_change_fields_of_every_kind():
    flags = ["arms=lazy", "epochs=7", "prefer_subset=False"]
    config = settings.load("lazy_table3", "cpu", [f"--config.{flag}" for flag in flags])
    assert (config.arms, config.epochs, config.prefer_subset) == (("lazy",), 7, False)
    config = settings.load("lazy_fig6", "cpu", ["--config.goal=-1", "--config.lags=(2, 'inf')"])
    assert (config.goal, config.lags) == (-1.0, ("2", "inf"))


@pytest.mark.parametrize(
    ("name", "flag", "message"),
    [
        ("lazy_tabel1", "--config.seeds=1", "Did you mean lazy_table1"),
        ("lazy_table1", "--config.sedes=1", "Did you mean seeds"),
        ("lazy_table1", "--seeds=1", "--config.FIELD=VALUE"),
        ("lazy_table1", "--config.seeds=0", "a whole number, 1 or more"),
        ("lazy_table1", "--config.starting_points=1,x", "a whole number"),
        ("lazy_table1", "--config.arms=", "at least one"),
        ("lazy_table1", "--config.arms=lasy", "Did you mean lazy"),
        ("lazy_fig6", "--config.lags=0", "A lag is"),
        ("lazy_fig6", "--config.goal=nan", "a number"),
        ("lazy_table3", "--config.depth=9", "depth is 6n"),
        ("fronts", "--config.tasks=zdt/3", "Did you mean zdt/"),
        ("curves", "--config.peers=tpe", "the folder hpo/"),
        ("live", "--config.peers=smac", "No peer is called 'smac'"),
        ("live", "--config.tasks=topics", "the folder 20news/"),
        ("shapes", "--config.settings=lag", "NAME=VALUE"),
        ("shapes", "--config.settings=lagg=3", "lagg"),
        ("shapes", "--config.settings=lag=0", "lag"),
        ("regret", "--config.peers=random", "Keep optuna_gp"),
        ("bbob", "--config.seeds=2", "one instance"),
        ("scale", "--config.step_sizes=1", "from 10"),
        ("accsmbo_fig5", "--config.least_penalty=0", "least_penalty"),
    ],
)
def test_a_mistake_is_named(name, flag, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        runner.reproduce(name, "smoke", tmp_path, overrides=[flag], data_dir=tmp_path)


def test_a_subset_is_not_passed_off_as_the_papers_data(data_dir, tmp_path):
    flags = ["--config.n_train=60001"]
    with pytest.raises(UsageError, match="wants 60001"):
        runner.reproduce("lazy_table2", "paper", tmp_path, overrides=flags, data_dir=data_dir)
