"""Keeps what a release stored, and restores it. Run a `make_studies.py` from the project's root:

PYTHONPATH=/path/to/a/clone/of/the/release:$PWD python tests/release/FOLDER/make_studies.py
"""

import json
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import lazygp_jax as lgp


def lazygp(root, *words):
    command = [sys.executable, "-m", "lazygp_jax.cli", *map(str, words)]
    return subprocess.run(command, cwd=root, check=True, capture_output=True, text=True).stdout


def start(root, version):
    if lgp.__version__ != version:
        sys.exit(f"This needs release {version}, and found {lgp.__version__}.")
    shutil.rmtree(root, ignore_errors=True)
    root.mkdir()


def _anonymous(text, root):
    text = re.sub(r'"host": "[^"]*"', '"host": "node1"', text)
    text = re.sub(r'"user": "[^"]*"', '"user": "me"', text)
    text = re.sub(r'File \\"[^"]*/', r'File \\"', text)  # in tracebacks
    return text.replace(str(root), ".")


def finish(root):
    """Take this machine out of each study, and save the release's export as `expected.json`."""
    for study in sorted(root.iterdir()):
        for path in filter(Path.is_file, study.rglob("*")):
            path.write_text(_anonymous(path.read_text(), root))
        shutil.copytree(study, copy := root / "copy")
        exported = lazygp(root, "export", "-C", copy, "--format", "json").replace(f"{copy}/", "")
        shutil.rmtree(copy)
        (study / "expected.json").write_text(json.dumps(json.loads(exported)) + "\n")


def restored(study, directory):
    """Copy a kept study to `directory`, and give its release's export of it."""
    shutil.copytree(study, directory)
    return json.loads((study / "expected.json").read_text())


def dump(thing, path):
    """A plain pickle, except that a study's directory is left for `load` to fill in."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, value):
            return "directory" if isinstance(value, Path) else None

    with path.open("wb") as file:
        Pickler(file).dump(thing)


def load(path, directory=None):
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, _):
            return directory

    with path.open("rb") as file:
        return Unpickler(file).load()
