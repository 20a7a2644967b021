"""Writes the files that describe a job: its script, its spec, and perhaps its params."""

from __future__ import annotations

import json
import os
import shlex
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path

from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.jobs import directives, supervisor
from lazygp_jax.runners.jobs.program import Program
from lazygp_jax.runners.jobs.protocol import Job
from lazygp_jax.runners.reporting import GOAL_VARIABLE
from lazygp_jax.storage import files
from lazygp_jax.storage.settings import Settings

JOB_VARIABLE = "LAZYGP_JOB"
PARAMS, ALIVE, READ, CLUSTER = ".json", ".alive", ".read", ".cluster"
SUFFIXES = (
    supervisor.SPEC,
    ".sh",
    PARAMS,
    ALIVE,
    READ,
    CLUSTER,
    supervisor.DRAFT,
    supervisor.STEPS,
    supervisor.STOP,
    supervisor.CANCEL,
)
_VARIABLES = {
    "trial.id": "LAZYGP_TRIAL",
    "trial.seed": "LAZYGP_SEED",
    "trial.directory": "LAZYGP_DIRECTORY",
    "trial.step": "LAZYGP_STEP",
}
_PLUGINS = Path(__file__).with_name("pythonpath")  # it holds only a plugin for Hydra


def shell() -> str:
    """bash where there is one, since other shells drop exported functions such as `module`."""
    return "/bin/bash" if shutil.which("/bin/bash") else "/bin/sh"


def mark(offset: int) -> bytes:
    """Of one width, so that it can be overwritten on a full disk."""
    return b"%020d" % offset


def _of_the_trial(trial: Trial) -> dict[str, str]:
    """By the names of their placeholders."""
    facts = trial.id, trial.seed, trial.directory, trial.step or 0
    return dict(zip(_VARIABLES, map(str, facts), strict=True))


def write(
    job: Job,
    program: Program,
    study: Path,
    settings: Settings,
    trial: Trial,
    environment: Mapping[str, str],
) -> None:
    """The script comes last: once it exists, all the rest does."""
    params, own = trial.flat_params, _of_the_trial(trial)
    names, stepwise = list(settings.space), settings.options.max_steps is not None
    # Python would otherwise hold its steps back until it has 8 kB of output.
    unbuffered = {"PYTHONUNBUFFERED": "1"} if stepwise else {}
    workdir, scheduler = program.directory(study), program.scheduler
    lines = program.directives(study)
    options = [*directives.words(lines, scheduler), *program.runner_options] if scheduler else []
    if scheduler:
        directives.check(options, scheduler)
    # Grid Engine cannot pass on a variable of several lines, as an exported bash function is.
    exported = os.environ.items() if scheduler == "sge" else ()
    functions = {name: body for name, body in exported if name.startswith("BASH_FUNC_")}
    params_path = job.script.with_suffix(PARAMS)
    spec_path = job.script.with_suffix(supervisor.SPEC)
    goal = settings.goal
    facts = own | {"trial.step": supervisor.STEP_SO_FAR}
    spec: dict[str, object] = {
        "name": job.name,
        "command": program.arguments(params, names, str(params_path), facts),
        "submit_from": str(workdir),
        "workdir": None
        if scheduler and directives.set_directory(options, scheduler)
        else str(workdir),
        "environment": {
            **functions,
            **unbuffered,
            JOB_VARIABLE: job.name,
            "LAZYGP_SPEC": str(spec_path),
            GOAL_VARIABLE: json.dumps([goal.objectives, goal.signs, settings.options.result]),
            **{_VARIABLES[name]: text for name, text in own.items()},
            **environment,
            **program.variables(params, names),
        },
        "pattern": program.result_regex,
        "stepwise": stepwise,
        "objective": settings.goal.objectives[0],
        "timeout": program.timeout,
        "kill_wait": program.kill_wait,
        "scheduler": scheduler,
    }
    if settings.options.resumable:
        spec["curve"] = trial.curve
    start = shlex.join([sys.executable, "-I", "-S", supervisor.__file__, str(spec_path)])
    # In the script, since the scheduler's options may give the job a PYTHONPATH of its own.
    plugins = f'export PYTHONPATH="${{PYTHONPATH:+$PYTHONPATH:}}"{shlex.quote(str(_PLUGINS))}'
    script = [f"#!{shell()}", *lines, plugins, f"exec {start} >>{shlex.quote(str(job.log))} 2>&1\n"]
    for folder in (job.script.parent, job.log.parent):
        folder.mkdir(exist_ok=True)
    if program.arg_style == "json":
        files.replace(params_path, json.dumps(params).encode())
    if stepwise:
        files.replace(job.script.with_suffix(READ), mark(0))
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
