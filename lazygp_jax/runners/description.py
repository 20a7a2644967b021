"""Writes the files that describe a job: its script, its spec, and perhaps its params."""

from __future__ import annotations

import json
import os
import shlex
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lazygp_jax.runners import directives, supervisor
from lazygp_jax.runners.program import Program
from lazygp_jax.runners.protocol import Job
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import files

PARAMS, ALIVE = ".json", ".alive"
SUFFIXES = (
    supervisor.SPEC,
    ".sh",
    PARAMS,
    ALIVE,
    supervisor.STEPS,
    supervisor.STOP,
    supervisor.CANCEL,
)


def shell() -> str:
    """bash where there is one, since other shells drop exported functions such as `module`."""
    return "/bin/bash" if shutil.which("/bin/bash") else "/bin/sh"


def write(
    job: Job,
    program: Program,
    study: Path,
    params: Params,
    names: list[str],
    environment: Mapping[str, str],
    **reading: Any,
) -> None:
    """`names` are all the space's parameters, and `reading` tells the scanner what a step is."""
    workdir, scheduler = program.directory(study), program.scheduler
    lines = program.directives(study)
    options = [*directives.words(lines, scheduler), *program.runner_options] if scheduler else []
    if scheduler:
        directives.check(options, scheduler)
    params_path = job.script.with_suffix(PARAMS)
    spec = reading | {
        "name": job.name,
        "command": program.arguments(params, names, str(params_path)),
        "submit_from": str(workdir),
        "workdir": None
        if scheduler and directives.set_directory(options, scheduler)
        else str(workdir),
        "environment": {**program.variables(params, names), **environment},
        "pattern": program.result_regex,
        "timeout": program.timeout,
        "kill_wait": program.kill_wait,
        "scheduler": scheduler,
    }
    spec_path = job.script.with_suffix(supervisor.SPEC)
    start = shlex.join([sys.executable, "-I", "-S", supervisor.__file__, str(spec_path)])
    script = [f"#!{shell()}", *lines, f"exec {start} >>{shlex.quote(str(job.log))} 2>&1\n"]
    for folder in (job.script.parent, job.log.parent):
        folder.mkdir(exist_ok=True)
    if program.arg_style == "json":
        files.replace(params_path, json.dumps(params).encode())
    files.replace(spec_path, json.dumps(spec).encode())
    files.replace(job.script, os.fsencode("\n".join(script)))
    job.script.chmod(job.script.stat().st_mode | 0o100)


def submit_from(job: Job) -> str | None:
    """Where a user would have typed sbatch or qsub, which scripts find in $SLURM_SUBMIT_DIR."""
    try:
        folder = json.loads(job.script.with_suffix(supervisor.SPEC).read_bytes())["submit_from"]
    except (OSError, ValueError, KeyError):
        return None
    return folder if os.path.isdir(folder) else None
