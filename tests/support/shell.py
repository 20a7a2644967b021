"""The `lazygp` command, run as a user runs it."""

import contextlib
import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from lazygp_jax.cli.main import main

LAZYGP = [sys.executable, "-m", "lazygp_jax.cli"]
ECHO_X = 'echo "RESULT=${1#*=}"'


class Done(NamedTuple):
    status: int
    out: str
    err: str


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return found


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def kill_group(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class Shell:
    """Runs commands on one study, in this process unless they have to be killed or watched."""

    def __init__(self, folder):
        self.folder, self.study = folder, folder / "my exp"
        self._started = []

    def __call__(self, command, *words, status=0):
        out, err = io.TextIOWrapper(io.BytesIO(), newline=""), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            code = main([command, "-C", str(self.study), *map(str, words)])
        out.seek(0)
        done = Done(code, out.read(), err.getvalue())
        assert (done.status != 0) == (status != 0), done
        return done

    def fails(self, command, *words):
        return self(command, *words, status=1).err

    def spawn(self, command, *words, prefix=(), **options):
        """Its output goes to the file `process.log`."""
        log = self.folder / f"driver-{len(self._started)}.txt"
        line = [*prefix, *LAZYGP, command, "-C", self.study, *map(str, words)]
        with log.open("wb") as file:
            process = subprocess.Popen(
                line, stdout=file, stderr=file, start_new_session=True, **options
            )
        process.log = log
        self._started.append(process)
        return process

    def script(self, body, name="my train.sh"):
        path = self.folder / name
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)
        return f"./{name}"

    def init(self, body=ECHO_X, *flags, params=("x:float:0:1",)):
        specs = [f"--param={spec}" for spec in params]
        return self("init", *specs, "--random-search-only", *flags, self.script(body))

    def gated(self, then=ECHO_X):
        """A program that says when it has started, and waits for `release`."""
        wait = "for _ in $(seq 1500); do [ -e go ] && break; sleep 0.1; done"  # no test may hang
        return f"echo $$ > started-$LAZYGP_TRIAL; {wait}; {then}"

    def pid_of(self, trial_id):
        path = self.folder / f"started-{trial_id}"
        return int(wait_until(lambda: path.exists() and path.read_text()))

    def release(self):
        (self.folder / "go").touch()

    def edit(self, old, new):
        path = self.study / "settings.yaml"
        assert old in (text := path.read_text())
        # At once, or a running study may also see the file empty.
        (edited := path.with_suffix(".edited")).write_text(text.replace(old, new))
        edited.replace(path)

    def trials(self):
        return json.loads(self("exp", "--json").out)["trials"]

    def states(self):
        return [trial["state"] for trial in self.trials()]

    def close(self):
        self.release()
        for process in self._started:
            kill_group(process)


@pytest.fixture
def lazygp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shell = Shell(tmp_path)
    yield shell
    shell.close()
