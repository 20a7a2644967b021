"""One call to `confirm`: reruns the leading params on fresh seeds."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial, short
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Space
from lazygp_jax.storage import arms
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import answer, confirmation
from lazygp_jax.study.analysis.confirmation import ORIGIN, Confirmation
from lazygp_jax.study.analysis.standings import Comparison
from lazygp_jax.study.control.controller import Controller
from lazygp_jax.study.loop import optimize
from lazygp_jax.study.loop.objective_names import name_of
from lazygp_jax.study.loop.plan import Plan, check_count
from lazygp_jax.study.loop.runners import Objective

_STARTS_PER_RUN = 2  # a lost run is made again, but not for ever
_OBJECTIVE = "objective"  # a rerun's note of what ran it


def run(
    controller: Controller,
    objective: Objective,
    top: int,
    seeds: int,
    how: Mapping[str, Any],
    *,
    study: object,
) -> Confirmation | Comparison:
    check_count("top", top, least=1)
    check_count("seeds", seeds, least=confirmation.LEAST_SEEDS)
    options = _run_options(how)
    with controller.store.reading() as record:
        answer.required(controller.store.settings, record)
        _check_the_target_is_listed(record.space)
        contest = (PairedRounds if record.space.compared else Round)(record, top, seeds)
        n_runs = top * seeds * max(len(arms.of(record)), 1)
        earlier = _open_reruns(record)
        first_new_id = record.next_id
    name = name_of(objective)
    _warn_of_another_objective(earlier, name)
    plan = Plan(n_trials=_STARTS_PER_RUN * n_runs, agenda=contest.missing)
    try:
        optimize.run(controller, objective, plan, options, study=study)
    finally:
        with controller.store.reading() as record:
            new = [trial for trial in _open_reruns(record) if trial.id >= first_new_id]
        for trial in new:
            trial.notes[_OBJECTIVE] = name
    with controller.store.reading() as record:
        return contest.result(record)


def _check_the_target_is_listed(space: Space) -> None:
    for name, kind in space.scales.items():
        if kind.target not in kind.sizes:
            raise ValueError(
                f"confirm would run {name}={kind.target}, which is not among the sizes that may be "
                "run. List it in the Scale, or train the answer once: "
                "study.enqueue(study.recommend().params), and then study.optimize(train, 1)."
            )


def _open_reruns(record: Record) -> list[Trial]:
    return [trial for runs in confirmation.open_round(record).values() for trial in runs]


def _warn_of_another_objective(reruns: Sequence[Trial], name: str) -> None:
    others = [trial for trial in reruns if trial.notes.get(_OBJECTIVE, name) != name]
    if others:
        warnings.warn(
            f"confirm counts {len(others)} earlier runs of {others[0].notes[_OBJECTIVE]}, and runs "
            f"{name} only for those that are missing. If the two measure different things, this "
            "is not the figure of the second: confirm that in a study of its own.",
            stacklevel=4,
        )


def _run_options(how: Mapping[str, Any]) -> optimize.RunOptions:
    known = {field.name for field in dataclasses.fields(optimize.RunOptions)}
    unknown = how.keys() - known
    if unknown:
        raise ValueError(f"confirm takes {sorted(known)}, and not {min(unknown)!r}.")
    return optimize.RunOptions(**how)


class Round:
    """The leaders of a round that has begun keep their places, whatever their new results."""

    def __init__(self, record: Record, top: int, seeds: int) -> None:
        begun = confirmation.open_round(record)
        entrants = {key: runs[0].flat_params for key, runs in begun.items()}
        entrants = {key: params for key, params in entrants.items() if record.may_suggest(params)}
        so_far = confirmation.compare(record, list(begun.values()))
        if so_far and len(entrants) > top:  # those that are ahead go on
            order = [record.space.key(nesting.flattened(row.params)) for row in so_far.rows]
            entrants = {key: entrants[key] for key in order if key in entrants}
        entrants |= {record.space.key(params): params for params in answer.contenders(record)}
        self._leaders = dict(list(entrants.items())[:top])
        self._entrants = [*dict.fromkeys([*begun, *self._leaders])]
        self._seeds = seeds
        # Others may add trials meanwhile, so the round is known by where it starts.
        self._first_id = min((runs[0].id for runs in begun.values()), default=record.next_id)

    def _runs(self, record: Record, also: Sequence[Trial] = ()) -> dict[tuple, list[Trial]]:
        """Each entrant's reruns that were not lost, and its trials among `also`."""
        since = [record.trials.get(i) for i in range(self._first_id, record.next_id)]
        reruns = [t for t in since if t and t.origin == ORIGIN and t.state != State.LOST]
        found: dict[tuple, list[Trial]] = {key: [] for key in self._entrants}
        for trial in [*reruns, *also]:
            key = record.space.key(trial.flat_params)
            if key in found:
                found[key].append(trial)
        return found

    def missing(self, record: Record) -> tuple[Start, ...]:
        """In turns, so that an interruption leaves the leaders with equally many."""
        interrupted = list(record.interrupted.values())  # they go on, and count against the plan
        runs = self._runs(record, also=interrupted)
        new = [
            Start(params, ORIGIN)
            for turn in range(self._seeds)
            for key, params in self._leaders.items()
            if len(runs[key]) <= turn
        ]
        resumed = [Start(trial.flat_params, ORIGIN) for trial in interrupted]
        return (*new, *resumed)

    def missing_on(self, record: Record, seed_of: int) -> list[Start]:
        """The leaders that have no run with the seed of this id."""
        runs = self._runs(record, also=list(record.interrupted.values()))
        seed = record.home.seed(seed_of)
        return [
            Start(params, ORIGIN, seed_of=seed_of)
            for key, params in self._leaders.items()
            if all(run.seed != seed for run in runs[key])
        ]

    def result(self, record: Record) -> Confirmation:
        runs = [own for own in self._runs(record).values() if own]
        found = confirmation.compare(record, runs)
        if found:
            return found
        said = "No leader gave enough feasible results to compare. The runs are kept as trials."
        reasons = [run.reason for own in runs for run in own if run.reason]
        if reasons:
            said += f" One ended with: {short(reasons[0])}"
        raise ValueError(said)


class PairedRounds:
    """A round for each method of a comparison, all on the same seeds."""

    def __init__(self, record: Record, top: int, seeds: int) -> None:
        self._rounds = {arm.key: Round(arm, top, seeds) for arm in arms.of(record)}
        # A method that has been added or tuned further meets the seeds that the others have had.
        reruns = [run for arm in arms.of(record) for run in _open_reruns(arm)]
        begun = sorted({run._seed_of for run in reruns if run._seed_of is not None})
        self._seed_ids = [*begun, *range(record.next_id, record.next_id + seeds)][:seeds]

    def missing(self, record: Record) -> tuple[Start, ...]:
        entered = [arm for arm in arms.of(record) if arm.key in self._rounds]
        new = [
            start
            for seed_of in self._seed_ids
            for arm in entered
            for start in self._rounds[arm.key].missing_on(arm, seed_of)
        ]
        resumed = [Start(trial.flat_params, ORIGIN) for trial in record.interrupted.values()]
        return (*new, *resumed)

    def result(self, record: Record) -> Comparison:
        from lazygp_jax.study.analysis import comparison  # it loads SciPy

        return comparison.of(record)
