"""A study on one page, for a colleague or a paper's appendix."""

from __future__ import annotations

import importlib.metadata
import platform
from collections.abc import Iterator
from typing import Any

import numpy as np

from lazygp_jax._version import __version__
from lazygp_jax.core.trial import duration
from lazygp_jax.runtime import float_errors
from lazygp_jax.search.options import storable
from lazygp_jax.space import nesting
from lazygp_jax.space.parameters import Categorical, Ordinal, Parameter, is_finite_number, plain
from lazygp_jax.study.analysis import confirmation
from lazygp_jax.study.analysis.answer import Leaders
from lazygp_jax.study.analysis.markup import Table, figure, in_markdown, rounded, spelt
from lazygp_jax.study.analysis.sensitivity import SURE, Findings
from lazygp_jax.study.analysis.snapshot import Snapshot

_FIRST_RESULTS = 10  # which say what a typical one is
_LEAST_POINTS = 5  # before which nothing is said of the parameters
_VERDICTS = {0.5: "More trials are likely to pay", 0.15: "More trials may pay"}


def _searched(kind: Parameter) -> str:
    if isinstance(kind, Categorical | Ordinal):
        text = ", ".join(map(rounded, kind.choices))
    else:
        text = f"{rounded(kind.low)} to {rounded(kind.high)}" + ", log scale" * kind.log
        text += f", in steps of {rounded(kind.step)}" * (kind.step not in (None, 1))
    for parent, values in (kind.when or {}).items():
        text += f"; if {parent} is {' or '.join(map(rounded, values))}"
    return text


def _stretch(kind: Parameter, values: list[Any]) -> str:
    if isinstance(kind, Categorical) or len(values) < 2:
        return ", ".join(map(rounded, values))
    return f"{rounded(values[0])} to {rounded(values[-1])}"


def _answer(study: Snapshot, within: float | None) -> tuple[Table, list[str]]:
    record, space = study.record, study.settings.space
    leaders = Leaders(study.search, record.history, [*record.trials.values()], record.sign)
    confirmed = confirmation.latest(record)
    answer = confirmed or leaders.recommendation()
    params = nesting.flattened(answer.params)
    if within is None:
        first = [t.value for t in record.trials.values() if t.value is not None][:_FIRST_RESULTS]
        within = float(f"{abs(np.median(first) - answer.median) / 30:.1g}")
    header = ["parameter", "searched", "recommended"]
    rows = {
        name: [name, _searched(kind), rounded(params.get(name, "inactive"))]
        for name, kind in space.items()
    }
    metric = in_markdown(record.goal.objectives[0])
    median, interval = figure(answer.median, answer.lower, answer.upper)
    said = f"Their mean {metric} over seeds is **{median}** (95%: {interval})"
    said += (
        f", from {len(confirmed.rows[0].values)} fresh seeds."
        if confirmed
        else ", by the model. Run `confirm` for a figure from fresh seeds."
    )
    said += f" The best single result, {rounded(record.best and record.best.value)}, may be luck."
    page = ["## Answer", f"The recommended params are {in_markdown(spelt(params))}.", said]
    if confirmed:
        page += [confirmed.table().markdown(), confirmed.verdict()]
    if len(leaders.seeds.params) < _LEAST_POINTS:
        table = Table(header, [*rows.values()])
        return table, [*page, table.markdown(), "It is too soon to say which parameters matter."]
    found = Findings(space, leaders.seeds, params)
    shares = found.shares()
    for name, row in rows.items():
        good = found.good_values(name, within) if name in params else []
        row.append(_stretch(space[name], good))
        row.append("{:.0%} ({:.0%} to {:.0%})".format(*shares[name]) if name in shares else "")
    order = sorted(rows, key=lambda name: -shares.get(name, [-1])[0])
    header += [f"within {rounded(within)}", "importance (90% interval)"]
    table = Table(header, [rows[name] for name in order])
    chance = found.chance_of_better(within)
    verdict = next(
        (v for p, v in _VERDICTS.items() if chance >= p), "More trials are unlikely to pay"
    )
    return table, [
        *page,
        "## Parameters",
        table.markdown(),
        f"Change one parameter within its range, and the {metric} is at most {rounded(within)} "
        f"worse, with a chance of {SURE:.0%}. Importance is a parameter's share of the variation "
        "over the whole space.",
        "## More trials",
        f"{verdict}: the model gives a chance of {chance:.0%} that the space has params which are "
        f"better by more than {rounded(within)}.",
    ]


def _front(study: Snapshot) -> tuple[Table, list[str]]:
    names = study.record.goal.objectives
    rows = [
        [str(trial.id), *(rounded(trial.metrics[name]) for name in names), spelt(trial.flat_params)]
        for trial in study.record.front()
    ]
    table = Table(["trial", *names, "params"], rows)
    space = [[name, _searched(kind)] for name, kind in study.settings.space.items()]
    said = "No other trial beats these in every objective. Each is a single run."
    searched = Table(["parameter", "searched"], space).markdown()
    return table, ["## Front", said, table.markdown(), "## Parameters", searched]


def _method(study: Snapshot) -> Iterator[str]:
    settings, record = study.settings, study.record
    goal = zip(settings.goal.objectives, settings.goal.signs, strict=True)
    aims = [f"{'minimise' if sign > 0 else 'maximise'} {name}" for name, sign in goal]
    yield f"Goal: {'; '.join([*aims, *settings.constraints])}."
    counts = ", ".join(f"{n} {state}" for state, n in record.counts.items() if n)
    steps = f", {record.steps_used} steps" * bool(settings.options.max_steps)
    yield (
        f"Budget: {record.counts.total()} trials ({counts}){steps}, and "
        f"{duration(record.seconds_used)} of trial time."
    )
    search = "Bayesian optimisation with a Gaussian process"
    search = search if settings.options.strategy == "gp" else "search without a model"
    chosen = {"preset": settings.preset, **storable(settings.chosen), "seed": settings.seed}
    yield f"Method: {search} ({spelt(chosen)})."
    earlier = zip(settings.problem.earlier, study.search.prior_trust(record.history), strict=False)
    if trusted := [f"{each.name} {trust:.2f}" for each, trust in earlier]:
        yield f"Earlier studies, and their trust from -1 to 1: {', '.join(trusted)}."
    versions = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "scipy")]
    yield (
        f"Versions that made this page: lazygp-jax {__version__}, "
        f"{', '.join(versions)}, Python {platform.python_version()}."
    )


@float_errors.as_usual()
def write(study: Snapshot, within: float | None, latex: bool) -> str:
    if within is not None and not (is_finite_number(within := plain(within)) and within > 0):
        raise ValueError(f"within must be a number above 0, not {within!r}.")
    if not (study.record.history.n_complete and study.record.front()):
        raise ValueError("No trial is complete and feasible yet, so there is nothing to sum up.")
    table, page = _answer(study, within) if study.record.goal.is_single else _front(study)
    if latex:
        return table.latex()
    method = "\n".join(f"- {in_markdown(line)}" for line in _method(study))
    return "\n\n".join([*page, *map(in_markdown, study.notices()), "## Method", method])
