"""`lazygp init`."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import shlex
import shutil
from pathlib import Path
from typing import Any

from lazygp_jax.cli import parameters
from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.exchange import bopt, cells, importing
from lazygp_jax.runners import arguments, directives, protocol
from lazygp_jax.runners.program import DEFAULT_PATTERN, Program
from lazygp_jax.search import options
from lazygp_jax.space.encoding import Space
from lazygp_jax.storage import settings, settings_file
from lazygp_jax.study.study import Study

_WORDS = {"true": True, "false": False, "none": None}


def define(flags: Flags) -> None:
    flags.strings("param", parameters.HELP)
    flags.choice(
        "arg_style",
        "equals",
        list(arguments.STYLES),
        "How the program gets a parameter: --name=value, --name value, Hydra's name=value, an "
        "environment variable, or a JSON file.",
    )
    flags.choice("direction", "maximize", list(settings.SIGNS), "Which way is better.")
    flags.integer("seed", None, "The same seed and results give the same trials.")
    flags.string("result_regex", DEFAULT_PATTERN, "Finds the result at the start of a line.")
    flags.string("timeout", None, "How long a trial may run, queueing excluded: seconds, or 4h.")
    flags.string("kill_wait", None, "Seconds from SIGTERM to SIGKILL. Default: 5; 30 if stopped")
    flags.string("runner", "local", "local, slurm, sge, or your own as module:Class.")
    flags.strings("sbatch", "Options for Slurm's sbatch.")
    flags.strings("qsub", "Options for Grid Engine's qsub.")
    flags.strings("runner_option", "Options for any runner.")
    flags.string("prior", None, "A CSV of good settings from earlier work.")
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
    if flags.device:
        chosen["device"] = flags.device
    for pair in flags.option:
        name, equals, text = pair.partition("=")
        if not equals:
            raise UsageError(f"--option takes NAME=VALUE, such as lag=5, not {pair!r}.")
        chosen[name] = _WORDS.get(text.lower(), text)
        with contextlib.suppress(ValueError):
            chosen[name] = cells.number(text)
    return chosen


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
    if flags.prior is None:
        return chosen
    entries, said = importing.read_prior(Path(flags.prior).expanduser(), chosen, flags.metric)
    print(said)
    return dataclasses.replace(chosen, prior=[params for params in entries if params])


def _example(program: Program, space: Space) -> str:
    params = {name: True if name in program.switches else "..." for name in space}
    variables = [f"{name}={text}" for name, text in program.variables(params).items()]
    return shlex.join([*variables, *program.arguments(params, path="params.json")])


def _remarks(program: Program, space: Space) -> list[str]:
    """What init has found in the program, which the user may not expect."""
    remarks = []
    if in_code := arguments.placeholders(program.command, space, in_code=True):
        remarks.append(
            f"{{{in_code[0]}}} is in code, so it is left as it is. To give the code a value, pass "
            "it as an argument, or use --arg_style env."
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


def init(flags: Flags) -> None:
    """Make a study that tunes a program.

    The program is run from the current directory, with its arguments and then --NAME=VALUE for
    each parameter. A {NAME} among its arguments takes that value instead. It prints RESULT=NUMBER.
    """
    command, described = _command(flags), parameters.described(flags.param)
    if not described.kinds:
        raise UsageError(
            "Give at least one --param before the program, such as "
            "--param lr:logscale_float:1e-6:1e-1."
        )
    space = Space(described.kinds)
    program = Program(
        command,
        os.getcwd(),
        flags.result_regex,
        flags.timeout,
        flags.runner,
        _runner_options(flags),
        flags.arg_style,
        described.switches,
        described.spellings,
        flags.kill_wait,
    )
    remarks = _remarks(program, space)
    chosen = settings.checked(
        space,
        flags.direction,
        flags.seed,
        flags.preset,
        _options(flags),
        (),
        program.plain(),
    )
    study = Study.create(flags.path, _with_prior(flags, chosen))
    other = " (pass --direction minimize for a loss)" if chosen.direction == "maximize" else ""
    print(f"Made {study.directory}/{settings_file.NAME}")
    print(f"It will {chosen.direction} the result{other} of:")
    print(f"  {_example(program, space)}")
    for remark in remarks:
        print(remark)
    print(f"Start with: {flags.line('run')}")
