"""A study on one page, for a colleague or a paper's appendix."""

from __future__ import annotations

import importlib.metadata
import platform
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax._version import __version__
from lazygp_jax.core.trial import Recommendation, duration, short
from lazygp_jax.runtime import float_errors
from lazygp_jax.search.options import storable
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import (
    NO_DEFAULT,
    Categorical,
    NearOne,
    Ordinal,
    Parameter,
    Scale,
    is_finite_number,
    plain,
)
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import answer, comparison, confirmation, gain, predictor, scaling
from lazygp_jax.study.analysis.markup import (
    Table,
    exact,
    figure,
    in_markdown,
    rounded,
    spelt,
    within_range,
)
from lazygp_jax.study.analysis.sensitivity import SURE, Sensitivity
from lazygp_jax.study.analysis.snapshot import Snapshot
from lazygp_jax.study.analysis.surface import Share, Surface, negligible

_LEAST_POINTS = 5  # before which nothing is said of the parameters
_TIES_OF_A_CEILING = 3  # different params with the very best result
# Chances that better params exist.
_LIKELY = 0.5
_POSSIBLE = 0.15


class _Body(NamedTuple):
    main_table: Table
    paragraphs: list[str]  # in Markdown, with the table among them


@float_errors.as_usual()
def write(study: Snapshot, within: float | None, latex: bool) -> str:
    within = plain(within)
    if within is not None and not (is_finite_number(within) and within > 0):
        raise ValueError(f"within must be a number above 0, not {within!r}.")
    if not (study.record.history.n_complete and study.record.front()):
        raise ValueError("No trial is complete and feasible yet, so there is nothing to sum up.")
    notices = study.notices()
    if study.record.space.compared:
        body = _of_a_comparison(study)
        notices = []  # its table is followed by them
    elif study.record.goal.is_single:
        body = _of_one_objective(study, within)
    else:
        body = _of_a_front(study)
    if latex:
        return body.main_table.latex()
    method = "\n".join(f"- {in_markdown(line)}" for line in _method(study))
    return "\n\n".join(
        filter(None, [*body.paragraphs, *map(in_markdown, notices), "## Method", method])
    )


def _of_one_objective(study: Snapshot, within: float | None) -> _Body:
    record = study.record
    space = study.settings.space
    found = answer.required(study.settings, record)
    params = found.flat_params
    opening = _answer(study, found)
    table = _recommended(space, params)
    if space.scales:
        moves = ["## How the best params move with size", scaling.table(record).markdown()]
        return _Body(table, [*opening, "## Parameters", table.markdown(), *moves])
    surface = Surface(record, record.goal.objectives[0])
    if surface.n_points < _LEAST_POINTS:
        too_soon = "It is too soon to say which parameters matter."
        return _Body(table, [*opening, table.markdown(), too_soon])
    if within is None:
        within = negligible(record, found.median)
    sensitivity = Sensitivity(space, surface, params)
    table = _with_sensitivity(table, space, params, sensitivity, surface.shares(), within)
    metric = in_markdown(record.goal.objectives[0])
    legend = (
        f"Change one parameter within its range, and the {metric} is at most {rounded(within)} "
        f"worse, with a chance of {SURE:.0%}. Importance is a parameter's share of the variation "
        "over the whole space."
    )
    parameters = ["## Parameters", table.markdown(), legend]
    more_trials = ["## More trials", _whether_to_go_on(record, sensitivity, within)]
    return _Body(table, [*opening, *parameters, *more_trials])


def _answer(study: Snapshot, found: Recommendation) -> list[str]:
    record = study.record
    metric = in_markdown(record.goal.objectives[0])
    median, interval = figure(found.median, found.lower, found.upper)
    stated = f"**{median}** (95%: {interval})" if interval else f"**{median}**"
    advice = "Run `confirm` for a figure from fresh seeds."
    latest = confirmation.latest(record)
    evidence = []
    if latest and found.basis == "confirmation":
        seeds = len(latest.confirmation.rows[0].values)
        said = f"Their mean {metric} over seeds is {stated}, from {seeds} fresh seeds."
        evidence = [latest.confirmation.table().markdown(), latest.confirmation.verdict()]
    elif record.space.scales:
        said = f"Their {metric} is predicted to be {stated}, by the model of all sizes."
    elif found.basis == "model":
        said = f"Their mean {metric} over seeds is {stated}, by the model. {advice}"
    else:
        said = f"Their {metric} is {stated}, from a single run. {advice}"
    if record.best and found.basis != "single run" and not record.space.scales:
        said += f" The best single result, {short(record.best.value)}, may be luck."
    return [
        "## Answer",
        f"The recommended params are {in_markdown(spelt(found.params))}.",
        said,
        in_markdown(answer.missing_model(study.settings, found)),
        *evidence,
        *_over_the_defaults(found),
    ]


def _over_the_defaults(found: Recommendation) -> list[str]:
    if found.gain is None:
        return []
    changes = gain.table(found.gain).markdown() if found.gain.changes else ""
    return ["## Over the defaults", in_markdown(gain.sentences(found.gain)), changes]


def _recommended(space: Space, params: Params) -> Table:
    rows = [
        [name, _searched(kind), exact(params.get(name, "inactive"))] for name, kind in space.items()
    ]
    return Table(["parameter", "searched", "recommended"], rows)


def _with_sensitivity(
    table: Table,
    space: Space,
    params: Params,
    sensitivity: Sensitivity,
    shares: dict[str, Share],
    within: float,
) -> Table:
    """With each parameter's good values and its importance, the most important first."""
    rows = {}
    for name, row in zip(space, table.rows, strict=True):
        good = sensitivity.good_values(name, within) if name in params else []
        importance = "{:.0%} ({:.0%} to {:.0%})".format(*shares[name]) if name in shares else ""
        rows[name] = [*row, _stretch(space[name], good), importance]
    order = sorted(rows, key=lambda name: -shares[name].mean if name in shares else np.inf)
    header = [*table.header, f"within {rounded(within)}", "importance (90% interval)"]
    return Table(header, [rows[name] for name in order])


def _ties_at_the_top(record: Record) -> int:
    """How many different params have the best result."""
    best = record.best and record.best.value
    tied = [trial for trial in record.trials.values() if trial.feasible and trial.value == best]
    return len({record.space.key(trial.flat_params) for trial in tied})


def _whether_to_go_on(record: Record, sensitivity: Sensitivity, within: float) -> str:
    chance = sensitivity.chance_of_better(within)
    ties = _ties_at_the_top(record)
    ceiling = ""
    if ties >= _TIES_OF_A_CEILING:
        # A smooth function overshoots a plateau. This is Laplace's rule of succession.
        chance = min(chance, 1 / (ties + 2))
        ceiling = f" That allows for the {ties} params which tie at the top, as at a ceiling."
    if chance >= _LIKELY:
        verdict = "More trials are likely to pay"
    elif chance >= _POSSIBLE:
        verdict = "More trials may pay"
    else:
        verdict = "More trials are unlikely to pay"
    return (
        f"{verdict}: the model gives a chance of {chance:.0%} that the space has params which are "
        f"better by more than {rounded(within)}.{ceiling}"
    )


def _searched(kind: Parameter) -> str:
    if isinstance(kind, Categorical | Ordinal):
        text = ", ".join(map(exact, kind.choices))
        if isinstance(kind, Scale):
            text += f", for a target of {exact(kind.target)}"
    else:
        text = f"{exact(kind.low)} to {exact(kind.high)}"
        if kind.log:
            text += ", log scale"
        if isinstance(kind, NearOne):
            text += ", log scale of 1 - value"
        if kind.step not in (None, 1):
            text += f", in steps of {exact(kind.step)}"
    if kind.default is not NO_DEFAULT:
        text += f"; default {exact(kind.default)}"
    for parent, values in (kind.when or {}).items():
        text += f"; if {parent} is {' or '.join(map(exact, values))}"
    return text


def _stretch(kind: Parameter, values: list[Any]) -> str:
    if isinstance(kind, Categorical) or len(values) <= 1:
        return ", ".join(map(exact, values))
    ends = values[0], values[-1]
    if isinstance(kind, Ordinal):
        return " to ".join(map(exact, ends))
    return " to ".join(within_range(end, kind.low, kind.high) for end in ends)


def _of_a_front(study: Snapshot) -> _Body:
    names = study.record.goal.objectives
    rows = [
        [str(trial.id), *(rounded(trial.metrics[name]) for name in names), spelt(trial.flat_params)]
        for trial in study.record.front()
    ]
    front = Table(["trial", *names, "params"], rows)
    said = "No other trial beats these in every objective. Each is a single run."
    return _Body(front, ["## Front", said, front.markdown(), *_space(study)])


def _of_a_comparison(study: Snapshot) -> _Body:
    found = comparison.of(study.record)
    return _Body(found.table(), ["## Comparison", *found.paragraphs(), *_space(study)])


def _space(study: Snapshot) -> list[str]:
    ranges = [[name, _searched(kind)] for name, kind in study.settings.space.items()]
    return ["## Parameters", Table(["parameter", "searched"], ranges).markdown()]


def _method(study: Snapshot) -> list[str]:
    lines = [_goal(study), _budget(study), _search(study), _earlier_studies(study), _versions()]
    return [line for line in lines if line]


def _goal(study: Snapshot) -> str:
    goal = study.settings.goal
    aims = [
        f"{'minimise' if sign > 0 else 'maximise'} {name}"
        for name, sign in zip(goal.objectives, goal.signs, strict=True)
    ]
    return f"Goal: {'; '.join([*aims, *study.settings.constraints])}."


def _budget(study: Snapshot) -> str:
    record = study.record
    counts = ", ".join(f"{n} {state}" for state, n in record.counts.items() if n)
    steps = f", {record.steps_used} steps" if study.settings.options.max_steps else ""
    cost = f", a cost of {short(record.cost_used)}" if record.costs else ""
    return (
        f"Budget: {record.counts.total()} trials ({counts}){steps}{cost}, and "
        f"{duration(record.seconds_used)} of trial time."
    )


def _search(study: Snapshot) -> str:
    settings = study.settings
    if settings.options.strategy == "gp":
        search = "Bayesian optimisation with a Gaussian process"
    else:
        search = "search without a model"
    chosen = {"preset": settings.preset, **storable(settings.chosen), "seed": settings.seed}
    return f"Method: {search} ({spelt(chosen)})."


def _earlier_studies(study: Snapshot) -> str | None:
    trusts = predictor.prior_trust(study.settings, study.search, study.record.history)
    if not trusts:
        return None
    listed = ", ".join(f"{name} {trust:.2f}" for name, trust in trusts.items())
    return f"Earlier studies, and their trust from -1 to 1: {listed}."


def _versions() -> str:
    versions = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "scipy")]
    return (
        f"Versions that made this page: lazygp-jax {__version__}, "
        f"{', '.join(versions)}, Python {platform.python_version()}."
    )
