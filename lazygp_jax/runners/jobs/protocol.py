"""What a runner is. docs/parallel.md shows how to write one."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

BUILT_IN = {
    "local": "lazygp_jax.runners.jobs.local:Local",
    "sge": "lazygp_jax.runners.clusters.sge:GridEngine",
    "slurm": "lazygp_jax.runners.clusters.slurm:Slurm",
}


class Job(NamedTuple):
    """One trial's run.

    Attributes:
        name: unique, and known before submission, so that a job can be found after any crash.
        script: a /bin/sh script without arguments. It runs the program and reports the result.
        log: where the script puts the program's output.
        user: who submitted it.
        id: what `submit` returned; None before that, or if the driver died just then.
    """

    name: str
    script: Path
    log: Path
    user: str
    id: str | None = None


class Status(NamedTuple):
    """A job has "failed" if it broke a limit, and is "lost" if it will never report."""

    state: Literal["queued", "running", "failed", "lost"]
    detail: str = ""


class Unreachable(Exception):
    """The scheduler cannot answer just now. No trial is blamed, and the call is made again."""


class Rejected(Exception):
    """The scheduler refuses the job, and would do so again."""


class Runner(Protocol):
    """Made with the list of the user's scheduler options, afresh in each process."""

    def submit(self, job: Job) -> str:
        """Start or queue the script, so that it outlives this process. Return the job's id."""

    def poll(self, jobs: Sequence[Job]) -> Mapping[str, Status]:
        """The jobs' statuses by name, in one query. Leave out those that no longer exist."""

    def cancel(self, jobs: Sequence[Job]) -> None:
        """End the jobs. Some may have ended already."""


def load(name: str, options: Sequence[str]) -> Runner:
    module, _, attribute = BUILT_IN.get(name, name).partition(":")
    if not (module and attribute):
        raise ValueError(
            f"The runner must be one of {list(BUILT_IN)} or module:Class, not {name!r}."
        )
    try:
        kind = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"Cannot load the runner {name!r}: {error}. Install it, or put it on PYTHONPATH."
        ) from None
    if missing := [m for m in ("submit", "poll", "cancel") if not hasattr(kind, m)]:
        raise ValueError(f"The runner {name!r} has no {missing[0]} method; see docs/parallel.md.")
    return kind(list(options))
