"""What the real cluster cannot show in a test's time: Slurm's limits act after a minute or more."""

import os

import pytest

from lazygp_jax.runners import Job
from lazygp_jax.runners.slurm import Slurm


@pytest.mark.parametrize(
    ("listing", "log", "expected"),
    [
        ("7|TIMEOUT|TimeLimit|ours", "", ("failed", "it reached Slurm's time limit")),
        ("7|OUT_OF_MEMORY|None|ours", "", ("failed", "it reached Slurm's memory limit")),
        ("7|PENDING|PartitionConfig|ours", "", ("queued", "PartitionConfig")),
        ("7|SUSPENDED|None|ours", "", ("running", "")),
        ("7|RUNNING|None|theirs", "", None),
        (
            "",
            "*** JOB 7 CANCELLED DUE TO TIME LIMIT ***",
            ("failed", "it reached Slurm's time limit"),
        ),
    ],
)
def test_states(tmp_path, monkeypatch, listing, log, expected):
    (squeue := tmp_path / "squeue").write_text(
        f"#!/bin/sh\n[ $1 = --clusters=far ] && echo '{listing}'"
    )
    squeue.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "log").write_text(log)
    job = Job("ours", tmp_path / "job.sh", tmp_path / "log", "me")
    assert Slurm(["-M", "far", "--mem=1G"]).poll([job]).get("ours") == expected
