"""`lazygp init`."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import re
import shlex
import shutil
from pathlib import Path
from typing import Any

from lazygp_jax.cli import parameters, wording
from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.core.goal import SIGNS
from lazygp_jax.exchange import bopt, cells, importing
from lazygp_jax.runners.jobs import arguments, directives, protocol
from lazygp_jax.runners.jobs.program import DEFAULT_PATTERN, Program
from lazygp_jax.search import options
from lazygp_jax.space.encoding import Space
from lazygp_jax.storage import settings
from lazygp_jax.storage.settings import settings_file
from lazygp_jax.study import warm_start
from lazygp_jax.study.study import Study

_WORDS = {"true": True, "false": False, "none": None}


def define(flags: Flags) -> None:
    parameters.define(flags)
    flags.choice(
        "arg_style",
        "equals",
        list(arguments.STYLES),
        "How the program gets a parameter: --name=value, --name value, Hydra's name=value, an "
        "environment variable, or a JSON file.",
    )
    flags.strings(
        "direction",
        "minimize or maximize (the default), or METRIC:minimize for each metric to tune.",
    )
    flags.strings("threshold", "OBJECTIVE=NUMBER: results that are worse are of no interest.")
    flags.integer(
        "max_steps", None, "The length of a full run. Each result is then a step.", least=1
    )
    flags.switch("resumable", "The program goes on from its checkpoint in $LAZYGP_DIRECTORY.", None)
    flags.choice(
        "result", None, ["last", "best"], "Which step of a run is its result. Default: last"
    )
    flags.integer("keep_best", None, "Keep only the folders of this many best trials.", least=1)
    flags.switch("repeats", "Let the search run params again, with a new $LAZYGP_SEED.", None)
    flags.string("compare", None, "Parameters whose values are methods to compare, with commas.")
    flags.integer("grace_steps", None, "How many steps a run gets before it can be stopped.")
    flags.choice(
        "stopping",
        None,
        ["model", "halving", "median", "none"],
        "The rule that stops hopeless runs; none only keeps the curves. Default: model",
    )
    flags.integer("seed", None, "The same seed and results give the same trials.")
    flags.string("result_regex", DEFAULT_PATTERN, "Finds the result at the start of a line.")
    flags.duration("timeout", "How long a trial may run, queueing excluded.")
    flags.duration(
        "kill_wait", "From SIGTERM to SIGKILL: by default 30 s for a stopped trial, else 5."
    )
    flags.string("runner", "local", "local, slurm, sge, or your own as module:Class.")
    flags.strings("sbatch", "Options for Slurm's sbatch.")
    flags.strings("qsub", "Options for Grid Engine's qsub.")
    flags.strings("runner_option", "Options for any runner.")
    flags.string("prior", None, "A CSV of good settings from earlier work.")
    flags.strings("prior_study", "The directory of an earlier study to learn from.")
    flags.strings("metric", "The prior's column that holds the result: COLUMN, or NAME=COLUMN.")
    flags.choice("preset", "default", list(options.PRESETS), "The search method.")
    flags.strings("option", "NAME=VALUE: any option of the search, on top of the preset.")
    flags.string("device", None, "Where the model runs, such as gpu. Default: cpu")
    flags.string("task", None, "Accepted for bopt's sake, and ignored.")
    flags.choice("kernel", None, ["Mat52", "Mat32", "rbf", "matern52", "matern32"], "The kernel.")
    flags.choice("acquisition_fn", None, ["ei", "pi", "ucb"], "The acquisition function.")
    flags.switch("ard", "1 or 0: a lengthscale for each parameter.", None)
    flags.switch("fit_mean", "1 or 0: fit the GP's constant mean.", None)
    flags.switch("gamma_prior", "1: a Gamma prior on the kernel's parameters. 0: none.", None)
    flags.number("gamma_a", None, "The Gamma prior's shape.")
    flags.number("gamma_b", None, "The Gamma prior's rate.")
    flags.number("acq_xi", None, "The least improvement that the acquisition counts.")
    flags.integer("acq_n_restarts", None, "Starts in maximising the acquisition.", least=1)
    flags.integer("num_optimize_restarts", None, "Restarts in fitting the kernel.")
    flags.switch("random_search_only", "Use no model.", None)


def _options(flags: Flags) -> dict[str, Any]:
    chosen = bopt.options({name: getattr(flags, name) for name in flags.names})
    for name in (
        "device",
        "max_steps",
        "grace_steps",
        "stopping",
        "resumable",
        "result",
        "keep_best",
        "repeats",
        "compare",
    ):
        if getattr(flags, name) not in (None, ""):
            chosen[name] = getattr(flags, name)
    for name, text in flags.pairs("option", "lag=5").items():
        chosen[name] = _WORDS.get(text.lower(), text)
        with contextlib.suppress(ValueError):
            chosen[name] = cells.number(text)
    return chosen


def _direction(flags: Flags) -> str | dict[str, str]:
    ways: dict[str, str] = {}
    for text in flags.direction or ["maximize"]:
        name, colon, way = text.rpartition(":")
        if way.lower() not in SIGNS or (colon and not name):
            raise UsageError(
                "--direction takes <minimize|maximize> or METRIC:<minimize|maximize>, not "
                f"{text!r}."
            )
        if re.search(r"(^|:)(min|max)imize\W", name, re.IGNORECASE):
            raise UsageError(f"Give each objective its own --direction, in place of {text!r}.")
        if name and name in ways:
            raise UsageError(f"--direction names {name} twice.")
        if "=" in name:
            raise UsageError(f"A program cannot print the metric {name!r}; leave out the =.")
        ways[name] = way.lower()
    if "" in ways and len(ways) > 1:
        raise UsageError("With several objectives, each --direction must name its metric.")
    return ways.get("") or ways


def _thresholds(flags: Flags) -> dict[str, float]:
    pairs = flags.pairs("threshold", "error=0.2")
    try:
        return {name: cells.number(text) for name, text in pairs.items()}
    except ValueError as error:
        raise UsageError(f"--threshold: {error}.") from None


def _command(flags: Flags) -> list[str]:
    words = flags.rest[1:] if flags.rest[:1] == ["--"] else flags.rest
    if not words:
        raise UsageError("Name the program to tune after the flags, such as ./train.sh.")
    misplaced = [
        w for w in flags.rest if w.partition("=")[0] in ("-C", "--param", "--runner", "--direction")
    ]
    if misplaced and flags.rest[0] != "--":
        raise UsageError(
            f"{misplaced[0]} comes after the program, which would get it. Move it forward, or put "
            "-- before the program if it is the program's."
        )
    program = Path(words[0]).expanduser()
    if os.sep not in words[0] and shutil.which(words[0]):
        return words
    if not program.is_file():
        raise ValueError(f"There is no program {words[0]!r}, here or on PATH.")
    if not os.access(program, os.X_OK):
        raise ValueError(
            f"{words[0]} is not executable. Run `chmod +x {shlex.quote(words[0])}`, or put its "
            "interpreter before it."
        )
    return [os.path.abspath(program), *words[1:]]


def _runner_options(flags: Flags) -> list[str]:
    for name, runner in (("sbatch", "slurm"), ("qsub", "sge")):
        if getattr(flags, name) and flags.runner in protocol.BUILT_IN.keys() - {runner}:
            raise UsageError(f"--{name} goes with --runner {runner}, not {flags.runner}.")
    words = []
    for text in (*flags.sbatch, *flags.qsub, *flags.runner_option):
        try:
            words += shlex.split(text)
        except ValueError as error:
            raise UsageError(f"The scheduler options {text!r} are faulty: {error}.") from None
    protocol.load(flags.runner, words)
    return words


def _with_prior(flags: Flags, chosen: settings.Settings) -> settings.Settings:
    studies = [Study.load(path, read_only=True) for path in flags.prior_study]
    if studies:
        chosen = chosen.changed(**warm_start.gather(chosen.space, studies, Study))
    if flags.prior is None:
        return chosen
    entries, said = importing.read_prior(Path(flags.prior).expanduser(), chosen, flags.metric)
    print(said)
    return dataclasses.replace(chosen, prior=[*chosen.prior, *filter(None, entries)])


def _example(program: Program, space: Space) -> str:
    params = {name: True if name in program.switches else "..." for name in space}
    variables = [f"{name}={text}" for name, text in program.variables(params).items()]
    return shlex.join([*variables, *program.arguments(params, path="params.json")])


def _replaces_pythonpath(command: list[str]) -> bool:
    texts = [os.fsencode(word) for word in command]
    for word in filter(os.path.isfile, command):
        with contextlib.suppress(OSError), open(word, "rb") as file:
            texts.append(file.read(2**16))
    return any(re.search(rb"(?m)^[^#\n\0]*\bPYTHONPATH=(?!.*\$\{?PYTHONPATH)", t) for t in texts)


def _remarks(program: Program, space: Space) -> list[str]:
    """What init has found in the program, which the user may not expect."""
    remarks = []
    if in_code := arguments.placeholders(program.command, space, in_code=True):
        remarks.append(
            f"{{{in_code[0]}}} is in code, so it is left as it is. To give the code a value, pass "
            "it as an argument, or use --arg_style env."
        )
    if program.arg_style == "hydra" and _replaces_pythonpath(program.command):
        remarks.append(
            "The program replaces PYTHONPATH, so parallel trials may share Hydra's output folder. "
            "Keep $PYTHONPATH in it, or pass 'hydra.run.dir=outputs/${oc.env:LAZYGP_JOB}'."
        )
    for scheduler, mark in directives.MARKS.items():
        lines = directives.of_command(program.command, Path(program.workdir), scheduler)
        options = directives.words(lines, scheduler)
        if scheduler == program.runner:
            directives.check([*options, *program.runner_options], scheduler)
            ours = ", ".join(directives.overridden(options, scheduler))
            but = f", but for {ours}, which lazygp sets" if ours else ""
            remarks += [f"The script's {mark} lines apply to each job{but}."] if lines else []
        elif any(word.startswith("-") for word in options):
            remarks.append(f"The script's {mark} lines are ignored without --runner {scheduler}.")
    return remarks


def _aim(chosen: settings.Settings) -> str:
    if isinstance(chosen.direction, dict):
        return " and ".join(f"{way} {name}" for name, way in chosen.direction.items())
    other = " (pass --direction minimize for a loss)" if chosen.direction == "maximize" else ""
    return f"{chosen.direction} the result{other}"


def init(flags: Flags) -> None:
    """Make a study that tunes a program.

    The program is run from the current directory, with its arguments and then --NAME=VALUE for
    each parameter. A {NAME} among its arguments takes that value instead. It prints RESULT=NUMBER,
    or RESULT:NAME=NUMBER for each metric.
    """
    command, described = _command(flags), parameters.described(flags)
    if not described.kinds:
        raise UsageError(
            "Give at least one --param before the program, such as "
            "--param lr:logscale_float:1e-6:1e-1, or a ConfigSpace file as --space."
        )
    space = Space(described.kinds)
    program = Program(
        command,
        os.getcwd(),
        flags.result_regex,
        flags.seconds("timeout"),
        flags.runner,
        _runner_options(flags),
        flags.arg_style,
        described.switches,
        described.spellings,
        flags.seconds("kill_wait"),
    )
    remarks = _remarks(program, space)
    chosen = settings.checked(
        space,
        _direction(flags),
        flags.seed,
        flags.preset,
        _options(flags),
        (),
        program.plain(),
        constraints=described.constraints,
        thresholds=_thresholds(flags),
    )
    if chosen.space.size == 0:
        raise UsageError(
            f"No point of the space meets the constraints {described.constraints}. Loosen them, "
            "or widen the space."
        )
    study = Study.create(flags.path, _with_prior(flags, chosen))
    print(f"Made {study.directory}/{settings_file.NAME}")
    print(f"It will {_aim(chosen)} of:")
    print(f"  {_example(program, space)}")
    if duties := wording.duties(chosen):
        print(duties)
    for remark in remarks:
        print(remark)
    print(f"Start with: {flags.line('run')}")
