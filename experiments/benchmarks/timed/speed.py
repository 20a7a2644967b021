"""The time and memory of a step, beside the peers. Every measurement has a fresh process."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.benchmarks.timed import steps
from experiments.benchmarks.timed.stopwatch import MS, in_fresh_process, refuse_cpu_time
from experiments.harness import comparison, tuners
from experiments.harness.report import Report, Table, select, two_digits
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Entry
from experiments.harness.usage import UsageError
from lazygp_jax import extras

_LEAST_SIZE = 10
_QUICK_UP_TO = 1000  # beyond that, a step of Optuna's GP takes minutes, and one round is enough
_COLOURS = {"lazygp": "C3", "optuna_tpe": "C2", "optuna_gp": "C0"}
_FIELDS = ("steps", "mean", "worst", "gb")

Medians = dict[tuple[Entry, int], Run]  # over rounds, by tuner and number of trials


def _measure(session: Session, entries: Sequence[Entry], n: int, rounds: int) -> Medians:
    """A shared machine's speed drifts, so tuners take turns and the median counts."""
    by_name = {who.name: who for who in entries}
    quick = [name for name in by_name if name != tuners.OPTUNA_GP.name]

    def run(n: int, turn: int, tuner: str) -> Run:
        who = by_name[tuner]
        return in_fresh_process(steps.measure, who.label if who.role == "guest" else who, n)

    is_small = n <= _QUICK_UP_TO
    runs = session.map(run, n=[n], turn=[0], tuner=by_name if is_small else quick)
    if is_small and rounds > 1:
        runs += session.map(run, n=[n], turn=range(1, rounds), tuner=quick)
    medians = {}
    for name in dict.fromkeys(each["tuner"] for each in runs):
        own = select(runs, tuner=name)
        medians[by_name[name], n] = {f: np.median([each[f] for each in own]) for f in _FIELDS}
    return medians


def _table(medians: Medians) -> Table:
    rows = []
    for (who, n), found in medians.items():
        ratio = two_digits(found["mean"] / medians[tuners.TPE, n]["mean"]) + "×"
        times = [MS * found["mean"], ratio, MS * found["worst"]]
        rows.append([f"{n:,}", who.label, int(found["steps"]), *times, found["gb"]])
    header = ["n", "tuner", "steps", "mean, ms", "against TPE", "worst, ms", "peak, GB"]
    return Table.rounded("One ask and one tell on Levy-5.", header, rows)


def _plot(entries: Sequence[Entry], medians: Medians) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    duration, memory = figure.subplots(1, 2)
    for i, who in enumerate(entries):
        own = {n: found for (entry, n), found in medians.items() if entry is who}
        style = {"color": _COLOURS.get(who.name, f"C{len(_COLOURS) + i}"), "label": who.label}
        duration.loglog([*own], [MS * found["mean"] for found in own.values()], "o-", **style)
        memory.semilogx([*own], [found["gb"] for found in own.values()], "o-", **style)
    duration.set(xlabel="trials so far", ylabel="mean step, ms")
    memory.set(xlabel="trials so far", ylabel="peak memory, GB", ylim=(0, None))
    duration.legend(frameon=False)
    return figure


def step_times(config: ConfigDict, session: Session) -> Report:
    refuse_cpu_time(session.cpu_time)
    if min(config.step_sizes) < _LEAST_SIZE:
        raise UsageError(f"This takes step_sizes from {_LEAST_SIZE}.")
    rivals = comparison.chosen_peers(config, (tuners.TPE, tuners.OPTUNA_GP))
    extras.require("dev", "optuna")
    if tuners.OPTUNA_GP in rivals:
        extras.require("dev", "torch")
    ours = [comparison.entry(name, (tuners.DEFAULT, tuners.SAMPLER), {}) for name in config.tuners]
    entries = list(dict.fromkeys((*ours, tuners.TPE, *rivals)))
    medians: Medians = {}
    for n in sorted(config.step_sizes):
        medians |= _measure(session, entries, n, config.rounds)
    return Report({session.name: _table(medians)}, {session.name: _plot(entries, medians)})
