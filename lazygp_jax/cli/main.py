"""Finds the command, runs it, and turns a user's mistake into a message."""

from __future__ import annotations

import difflib
import gc
import inspect
import io
import os
import sys
import warnings
from collections.abc import Sequence

import lazygp_jax
from lazygp_jax.cli import init, manage, run, space, status, view
from lazygp_jax.cli.arguments import Command, Flags, HelpWanted, UnknownFlag, UsageError
from lazygp_jax.extras import MissingExtra
from lazygp_jax.runners import Rejected, Unreachable

COMMANDS = {
    "init": Command(init.init, init.define, "program", "--param SPEC... PROGRAM [ARGUMENT...]"),
    "run": Command(run.run, run.define_run),
    "confirm": Command(run.confirm, run.define_confirm),
    "run-single": Command(run.run_single, run.define_single),
    "manual-run": Command(run.manual_run, run.define_single, "params", "--NAME=VALUE..."),
    "add": Command(manage.add, manage.define_add, "params", "--result NUMBER --NAME=VALUE..."),
    "suggest": Command(run.suggest),
    "exp": Command(status.exp, status.define),
    "summary": Command(status.summary, status.define_summary),
    "space": Command(space.space, space.define),
    "web": Command(view.web, view.define_web),
    "plot": Command(view.plot, view.define_plot),
    "import": Command(manage.import_, manage.define_import, "words", "FILE"),
    "export": Command(manage.export, manage.define_export),
    "delete": Command(manage.delete, rest="words", usage="ID"),
    "clean": Command(manage.clean, manage.define_clean),
    "repair": Command(manage.repair),
    "debug": Command(manage.debug),
}


def _overview() -> str:
    summaries = [
        f"  {name:<12}{(command.run.__doc__ or '').partition(chr(10))[0]}"
        for name, command in COMMANDS.items()
    ]
    usage = "usage: lazygp COMMAND [-C DIRECTORY] [FLAG...]"
    return "\n".join([usage, "", *summaries, "", "`lazygp COMMAND --help` lists its flags."])


def _dispatch(words: list[str]) -> int | None:
    if words[:1] == ["-C"] and len(words) > 2:  # as make and git take it
        words = [words[2], *words[:2], *words[3:]]
    if words[:1] == ["help"]:
        words = [*words[1:2], "--help"]
    if not words or words[0] in ("-h", "--help", "--version"):
        print(f"lazygp {lazygp_jax.__version__}" if words == ["--version"] else _overview())
        return 0 if words else 2
    name = words[0].replace("_", "-")
    if name not in COMMANDS:
        close = difflib.get_close_matches(name, COMMANDS, 1)
        hint = f"did you mean {close[0]}?" if close else "`lazygp --help` lists them."
        raise UsageError(f"There is no command {words[0]!r}; {hint}")
    command, flags = COMMANDS[name], Flags()
    command.define(flags)
    try:
        flags.parse(words[1:], command.rest)
    except HelpWanted:
        usage = f"usage: lazygp {name} [FLAG...] {command.usage}".strip()
        print(usage, inspect.getdoc(command.run), flags.describe(), sep="\n\n")
        return 0
    except UsageError as error:
        init.define(of_init := Flags())
        if isinstance(error, UnknownFlag) and name != "init" and error.name in of_init.names:
            raise UsageError(
                f"--{error.name} is a flag of `lazygp init`. To change a study, use `lazygp space` "
                "or edit its settings.yaml."
            ) from None
        raise UsageError(f"{error} See `lazygp {name} --help`.") from None
    return command.run(flags)


def _said(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    if isinstance(error, Unreachable):
        return f"The scheduler is unreachable, so try again later. {error}"
    return str(error)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    expected = (
        ValueError,
        OSError,
        MissingExtra,
        Rejected,
        Unreachable,
        lazygp_jax.SpaceExhausted,
        lazygp_jax.ObjectiveError,
    )
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"lazygp: {text}", file=sys.stderr)
            status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        if argv is None:  # the process is ending, and taking JAX apart would add 0.3 s
            gc.collect()
            gc.freeze()  # never in a user's script, whose open files must still be flushed
        return status or 0
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except expected as error:
        print(f"lazygp: {_said(error)}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
