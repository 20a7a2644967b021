"""`lazygp exp`."""

from __future__ import annotations

import json

from lazygp_jax.cli import wording
from lazygp_jax.cli.arguments import Flags
from lazygp_jax.core import effort
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import duration, short
from lazygp_jax.exchange import exporting
from lazygp_jax.runners import environment
from lazygp_jax.study.preview import look
from lazygp_jax.study.study import Study


def _aim(study: Study) -> str:
    if isinstance(study.direction, str):
        return study.direction
    return wording.one_line(", ".join(f"{way} {name}" for name, way in study.direction.items()))


def define(flags: Flags) -> None:
    flags.switch("json", "Print a JSON object, as `export --format json` does.")
    flags.integer("last", None, "List only this many of the latest trials, and those that run.")


def exp(flags: Flags) -> None:
    """Show every trial and the answer. Nothing is changed."""
    study = look(flags.path)
    if flags.json:
        print(json.dumps(exporting.as_json(study)))
        return
    trials = study.trials
    first = 0 if flags.last is None else len(trials) - flags.last
    if listed := [t for i, t in enumerate(trials) if i >= first or t.state == State.RUNNING]:
        print(wording.table(study, listed), end="\n\n")
    print(f"{study.directory} ({_aim(study)}): {wording.counts(trials) or 'no trials yet'}")
    if trials and (study.max_steps or any(trial.total for trial in trials)):
        saved = effort.steps_saved(trials, study.max_steps)
        has_pauses = any(trial.state == State.PAUSED for trial in trials)
        how = "so far by stopping and pausing" if has_pauses else "by stopping early"
        print(f"Steps: {study.steps_used} used, and {saved} saved {how}")
        if agreement := study.early_agreement():
            print(agreement)
    if seconds := study.time_used:
        print(f"Trial time: {duration(seconds)}")
    if (cost := effort.total_cost(trials)) is not None:
        print(f"Cost: {short(cost)}")
    for line in wording.conclusion(study):
        print(line)
    if notices := study.notices():
        print(*map(wording.one_line, notices), sep="\n")
        print(f"`{flags.line('space')}` shows the ranges, and its --param changes one.")


def define_summary(flags: Flags) -> None:
    flags.number("within", None, "How far from the best still counts as good.")
    flags.switch("latex", "Print the main table alone, in LaTeX.")


def summary(flags: Flags) -> None:
    """Print one page of Markdown: the answer, what mattered, and whether to go on."""
    study = look(flags.path, on_cpu=True)
    with environment.confined_to("cpu"):
        print(study.summary(within=flags.within, latex=flags.latex))
