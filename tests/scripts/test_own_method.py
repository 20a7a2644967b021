"""The manual's examples of a researcher's own method, run as it gives them."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from experiments.benchmarks.checks import ablations
from experiments.harness import settings
from lazygp_jax import presets

ROOT = Path(__file__).parents[2]
SECTION = (ROOT / "docs/benchmarks.md").read_text().partition("## Your own method")[2]


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", SECTION, re.M | re.S)


@pytest.mark.slow
def test_one_command_puts_a_variant_and_a_tuner_beside_ours_and_the_peers(tmp_path):
    variant, tuner = blocks("python")
    (tmp_path / "my_file.py").write_text(variant)
    (tmp_path / "other.py").write_text(tuner)
    _, script, *arguments = shlex.split(blocks("console")[0])
    small = ["--size=smoke", "--config.strategy=gp", "--tuner", "other.py:MyTuner"]
    done = subprocess.run(
        [sys.executable, ROOT / script, *arguments, *small],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr

    table = done.stdout.partition("| --- |\n")[2].partition("\n\n")[0]
    rows = dict(line.strip("| ").split(" | ", 1) for line in table.splitlines())
    assert list(rows)[:4] == [
        "ours",
        "my_file.py:my_method",
        "other.py:MyTuner",
        "random + halving",
    ]
    assert len(set(rows.values())) == len(rows) == 7


def test_every_ablation_is_the_default_less_one_part():
    everything = set(presets.default().names)
    for part in settings.load("ablations", "cpu").cases:
        method = ablations._default_without(part).settings["preset"]
        assert everything - set(method.names) == {part}
