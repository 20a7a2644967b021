"""`lazygp init`."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import shlex
import shutil
from pathlib import Path
from typing import Any

from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.exchange import bopt, cells, importing
from lazygp_jax.runners import protocol
from lazygp_jax.runners.program import DEFAULT_PATTERN, Program
from lazygp_jax.search import options
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Parameter
from lazygp_jax.storage import settings, stores

_WORDS = {"true": True, "false": False, "none": None}


def define(flags: Flags) -> None:
    flags.strings(
        "param",
        "NAME:TYPE:LOW:HIGH, where TYPE is int, float, logscale_int or logscale_float; or "
        "NAME:discrete:A:B:...",
    )
    flags.choice("direction", "maximize", list(settings.SIGNS), "Which way is better.")
    flags.integer("seed", None, "The same seed and results give the same trials.")
    flags.string("result_regex", DEFAULT_PATTERN, "Finds the result at the start of a line.")
    flags.number("timeout", None, "Seconds that a trial may run, not counting its queueing.")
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


def _space(specs: list[str]) -> Space:
    if not specs:
        raise UsageError(
            "Give at least one --param before the program, such as "
            "--param lr:logscale_float:1e-6:1e-1."
        )
    kinds: dict[str, Parameter] = {}
    for spec in specs:
        name, kind, *fields = [*spec.split(":"), ""] if ":" not in spec else spec.split(":")
        try:
            if name in kinds:
                raise ValueError("that name is given twice")
            if "=" in name or name.startswith("-"):
                raise ValueError(
                    "it is passed as --NAME=VALUE, so leave = and leading - out of NAME"
                )
            if "" in fields:
                raise ValueError("it has an empty field; remove the extra colon")
            kinds[name] = bopt.parameter(kind, fields)
        except ValueError as error:
            raise UsageError(f"--param {spec}: {error}.") from None
    return Space(kinds)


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


def init(flags: Flags) -> None:
    """Make a study that tunes a program.

    The program is run from the current directory, with its arguments and then --NAME=VALUE for
    each parameter. It prints RESULT=NUMBER.
    """
    command, space = _command(flags), _space(flags.param)
    program = Program(
        command,
        os.getcwd(),
        flags.result_regex,
        flags.timeout,
        flags.runner,
        _runner_options(flags),
    )
    chosen = settings.checked(
        space,
        flags.direction,
        flags.seed,
        flags.preset,
        _options(flags),
        (),
        dataclasses.asdict(program),
    )
    store = stores.create(flags.path, _with_prior(flags, chosen), None)
    other = " (pass --direction minimize for a loss)" if chosen.direction == "maximize" else ""
    print(f"Made {store.path / stores.SETTINGS}")
    print(f"It will {chosen.direction} the result{other} of:")
    print(f"  {shlex.join(command)} {' '.join(f'--{name}=...' for name in space)}")
    print(f"Start with: {flags.line('run')}")
