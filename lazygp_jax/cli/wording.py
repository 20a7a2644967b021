"""How the commands word trials and results."""

from __future__ import annotations

import collections
import contextlib
import difflib
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from lazygp_jax.core import effort
from lazygp_jax.core.state import CUT_SHORT, State
from lazygp_jax.core.trial import Recommendation, Trial, duration, short
from lazygp_jax.runners.jobs import program as programs
from lazygp_jax.runners.jobs.program import Program
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import output
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.analysis import answer, gain, markup
from lazygp_jax.study.study import Study
from lazygp_jax.study.watcher import Watcher

_METRICS_SHOWN = 8
_FRONT_SHOWN = 30


def program_of(study: Study) -> Program | None:
    """None if it has none that can run, as a study that Python made."""
    with contextlib.suppress(ValueError):
        return study.jobs.program
    return None


def one_line(text: str) -> str:
    return " ".join(output.printable(text).split())


def as_flags(study: Study, params: Params) -> list[str]:
    program = program_of(study)
    return programs.as_flags({k: program.text(k, v) if program else v for k, v in params.items()})


def spelt(study: Study, params: Params) -> str:
    return output.printable(shlex.join(as_flags(study, params)))


def _shown(program: Program | None, name: str, value: Any) -> str:
    is_typed = program is not None and name in program.spellings
    text = program.text(name, value) if program and is_typed else short(value)
    return one_line(text) if isinstance(value, str) else text


def _pairs(values: Mapping[str, Any], program: Program | None = None) -> str:
    return " ".join(f"{one_line(k)}={_shown(program, k, v)}" for k, v in values.items())


def _state(trial: Trial) -> str:
    return "infeasible" if trial.feasible is False else trial.state


def counts(trials: Iterable[Trial]) -> str:
    trials = list(trials)
    found = collections.Counter(trial.state for trial in trials)
    infeasible = collections.Counter(trial.state for trial in trials if trial.feasible is False)
    asides = {state: f" ({count} infeasible)" for state, count in infeasible.items()}
    return ", ".join(f"{found[s]} {s}{asides.get(s, '')}" for s in State if found[s])


def best_so_far(study: Study) -> str:
    if best := study.best_so_far:
        return f"best single result {short(best.value)} (trial {best.id})"
    if front := study.front:
        return f"{len(front)} on the front"
    return "no feasible result yet" if study.constraints else "no result yet"


def _remark(study: Study, trial: Trial) -> str:
    """Why the trial has no value and where to look, or what was amiss in one that has."""
    if trial.state == State.RUNNING:
        return f"job {one_line(str(trial.notes['job_id']))}" if "job_id" in trial.notes else ""
    if trial.state == State.COMPLETE:
        return one_line(str(trial.notes["warning"])) if "warning" in trial.notes else ""
    log = None if trial.state in CUT_SHORT else output.log_path(study.directory, trial)
    return one_line(trial.reason or "") + (f" (log: {log})" if log and log.exists() else "")


def summary(study: Study, trial: Trial) -> str:
    remark = _remark(study, trial)
    if trial.state in CUT_SHORT and trial.step:
        reached = short(_last(trial)) if trial.value is None else f"{short(trial.value)} at best"
        return f"trial {trial.id} {trial.state} at step {trial.step} with {reached}: {remark}"
    if trial.state != State.COMPLETE:
        return f"trial {trial.id} {trial.state}: {remark}"
    names = _metric_names(study, [trial])
    metrics = {name: trial.metrics[name] for name in names if name in trial.metrics}
    result = _pairs(metrics) if len(metrics) > 1 or names != ["value"] else short(trial.value)
    took = "" if trial.run_time is None else f" in {duration(trial.run_time)}"
    line = f"trial {trial.id}: {result}{took} with {_pairs(trial.flat_params, program_of(study))}"
    asides = "; ".join(filter(None, ["infeasible" * (trial.feasible is False), remark]))
    return line + (f" ({asides})" if asides else "")


def _last(trial: Trial) -> float | None:
    return trial.curve[-1][1] if trial.step else None


def _metric_names(study: Study, trials: Iterable[Trial]) -> list[str]:
    """Those that are tuned or limited, and the first few others."""
    needed = dict.fromkeys([*study.objectives, *study.settings.goal.limited])
    others = dict.fromkeys(name for t in trials for name in t.metrics if name not in needed)
    return [*needed, *list(others)[:_METRICS_SHOWN]]


def _measured(trial: Trial, name: str, *, is_first: bool) -> str:
    """In brackets if it is not a final result."""
    value = trial.value if is_first and trial.value is not None else trial.metrics.get(name)
    if value is None and is_first:
        value = _last(trial)
    if value is None:
        return ""
    return f"({short(value)})" if trial.feasible is None else short(value)


def _progress(trial: Trial) -> str:
    return "/".join(str(n) for n in (trial.step, trial.total) if n)


def table(study: Study, trials: list[Trial]) -> str:
    metrics, names, program = _metric_names(study, trials), list(study.space), program_of(study)
    steps = ["step"] if any(trial.step for trial in trials) else []
    costs = [] if effort.total_cost(trials) is None else ["cost"]
    headings = map(one_line, (*metrics, *names))
    rows = [["id", "state", *steps, *headings, *costs, "time", "origin", ""]]
    for trial in trials:
        params, cost = trial.flat_params, effort.reported_cost(trial)
        rows.append(
            [
                str(trial.id),
                _state(trial),
                *(_progress(trial) for _ in steps),
                *(_measured(trial, name, is_first=not i) for i, name in enumerate(metrics)),
                *(_shown(program, n, params[n]) if n in params else "" for n in names),
                *("" if cost is None else short(cost) for _ in costs),
                duration(effort.seconds(trial)),
                one_line(trial.origin),
                _remark(study, trial),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _folder(trial: Trial) -> list[str]:
    """Only if its run saved something there."""
    with contextlib.suppress(OSError):
        if any(trial.directory.iterdir()):
            return [output.printable(f"The answer's folder: {trial.directory}")]
    return []


def _result(study: Study, trial: Trial, value: str) -> str:
    name = one_line(study.objectives[0])
    return f"trial {trial.id}, {name} {value}, with {spelt(study, trial.flat_params)}"


def _recommended(study: Study, found: Recommendation, best: Trial) -> list[str]:
    median, interval = markup.figure(found.median, found.lower, found.upper)
    meaning = f"The figure below is {answer.BASES[found.basis]}"
    meaning += f" (95%: {interval})." if interval else "."
    missing = answer.missing_model(study.settings, found)
    if found.trial is None:
        stated = f"{one_line(study.objectives[0])} {median}, with {spelt(study, found.flat_params)}"
        return [missing, meaning, f"Recommended: {stated}"]
    model = [missing] if missing else _folder(found.trial)
    if found.basis == "single run" and found.trial.id == best.id:
        return [*model, meaning, f"Best: {_result(study, best, repr(best.value))}"]
    return [
        f"Best single result: {_result(study, best, repr(best.value))}",
        *model,
        meaning,
        f"Recommended: {_result(study, found.trial, median)}",
    ]


def conclusion(study: Study) -> list[str]:
    """The answer or the front, or why there is none. The answer is last, where scripts find it."""
    found = Watcher(study).answer()
    best = study.best_so_far
    if found and best:
        gained = one_line(gain.sentences(found.gain))
        return [*filter(None, [gained]), *_recommended(study, found, best)]
    if best:
        return [
            answer.NONE_IS_ELIGIBLE,
            f"Best single result: {_result(study, best, repr(best.value))}",
        ]
    if front := study.front:
        more = len(front) - _FRONT_SHOWN
        return [
            f"Front: {len(front)} trial{'s' * (len(front) > 1)} that no other beats",
            *(
                f"  trial {t.id}, {_pairs({name: t.metrics[name] for name in study.objectives})}, "
                f"with {spelt(study, t.flat_params)}"
                for t in front[:_FRONT_SHOWN]
            ),
            *[f"  and {more} more, which `lazygp exp --json` lists"] * (more > 0),
        ]
    if any(trial.feasible is False for trial in study.trials):
        return [one_line(f"No trial meets the constraints yet: {'; '.join(study.constraints)}")]
    return []


def duties(chosen: Settings) -> str:
    """What the program must print, if that is more than one RESULT= line."""
    goal, steps = chosen.goal, chosen.options.max_steps
    names = dict.fromkeys([*goal.objectives, *goal.limited])
    if not (steps or goal.is_named or goal.limited):
        return ""
    bare = () if goal.is_named else goal.objectives
    lines = ", ".join("RESULT=..." if name in bare else f"RESULT:{name}=..." for name in names)
    when = f" after each of its {steps} steps" if steps else ""
    said = [f"The program must print {lines}{when}"]
    for name in [name for name in goal.limited if name not in goal.objectives]:
        if close := difflib.get_close_matches(name, chosen.space, 1, cutoff=0.8):
            said.append(f"A constraint's {name!r} is taken for a metric; is {close[0]!r} meant?")
    return "\n".join(said)
