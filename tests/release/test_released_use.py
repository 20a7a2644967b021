"""Promise 1 for whole programs, and promise 2 for the studies that each release stored."""

import json
import subprocess
import sys

import pytest

from tests.release.storing import restored
from tests.release.surface import RELEASES
from tests.support.shell import lazygp  # noqa: F401

STUDIES = [study for release in RELEASES for study in sorted(release.glob("studies/*"))]


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_released_program_runs(release, tmp_path):
    command = [sys.executable, release / "program.py", tmp_path / "study"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout == "done\n", done.stderr


def holds(now, then):
    """Later releases may add keys, and may change nothing."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.mark.parametrize("study", STUDIES, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_a_released_study_opens_whole(study, lazygp):  # noqa: F811
    then = restored(study, lazygp.study)
    now = json.loads(lazygp("export", "--format", "json").out.replace(f"{lazygp.study}/", ""))
    assert [key for key in then if key != "format" and not holds(now[key], then[key])] == []
    assert then["trials"]
