import ast
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import lazygp_jax as lgp
from lazygp_jax import extras

ROOT = Path(__file__).parents[1]
SOURCES = sorted(ROOT.glob("lazygp_jax/**/*.py"))


def test_only_study_touches_a_private_name_of_study():
    study = lgp.Study({"x": [0, 1]}, direction="minimize")
    private = {name for name in dir(study) if re.fullmatch("_[a-z].*", name)}
    assert "_store" in private
    touched = [
        (path.name, node.lineno, node.attr)
        for path in SOURCES
        if path.relative_to(ROOT).parts[1] != "study"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in private
        if getattr(node.value, "id", None) != "self"
    ]
    assert touched == []


def test_one_loop_starts_trials_and_waits_for_them():
    def called(path):
        calls = (
            node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)
        )
        return {ast.unparse(call.func) for call in calls}

    drives = re.compile(r"runner\.(start|wait)$")
    assert [p.name for p in SOURCES if any(map(drives.search, called(p)))] == ["driver.py"]


def test_a_missing_extra_gives_the_install_command():
    with pytest.raises(ImportError, match=r'pip install "\.\[plots\]"'):
        extras.require("plots", "os", "no_such_module")


def test_the_wheel_is_whole_and_runs_the_readme_from_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    sources = [p for p in ROOT.glob("lazygp_jax/**/*.*") if "__pycache__" not in p.parts]
    assert [p for p in sources if not (tmp_path / "site" / p.relative_to(ROOT)).exists()] == []
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    script = f"{example}\nassert lgp.__file__.startswith({str(tmp_path)!r})"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
