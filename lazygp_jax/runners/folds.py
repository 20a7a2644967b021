"""`lgp.folds`, which makes each fold of a cross-validation a step of the trial."""

from __future__ import annotations

import json
import math
import statistics
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, TypeVar

from lazygp_jax.core import outcome
from lazygp_jax.core.goal import Goal
from lazygp_jax.runners import ranks, reporting
from lazygp_jax.runners.run_state import Fold, RunState
from lazygp_jax.storage import files

Split = TypeVar("Split")

_SCORES = "folds.json"
_ROUNDING = 1e-5  # of a mean in single precision


def folds(splits: Iterable[Split]) -> Iterator[Split]:
    """Go through the folds of a cross-validation, until the study has seen enough of this trial.

    The last report within each fold is its score, and the mean so far is the trial's next step.
    Each fold has its own `current().directory`. A resumed trial skips the folds that it has scored.
    Outside a trial this is a plain loop.

    Args:
        splits: anything, such as `range(5)` or `KFold().split(x)`. Give every trial the same.
    """
    if not reporting.is_in_a_trial():
        yield from splits
        return
    state = reporting.state()
    _check(state)
    state.is_follower |= bool(ranks.rank())
    splits = splits if isinstance(splits, Sized) else list(splits)
    scores = _stored() if state.is_resumable else []
    reported = reporting.current().step
    try:
        for number, split in enumerate(splits, 1):
            if number > len(scores):
                state.fold = Fold(f"fold-{number}")
                yield split
                scores.append(_score(state, number))
                state.fold = None
                _store(state, scores)
            elif number <= reported and number < len(splits):
                continue
            mean = math.nan if state.is_follower else _mean(scores[:number])
            if reporting.report(mean, number, total=len(splits)):
                return
    finally:
        state.fold = Fold("")  # a last fit, on all the data, is no step


def _check(state: RunState) -> None:
    if state.fold:
        raise ValueError("A trial has one loop of lgp.folds. Give that one all the splits.")
    if state.result == "best":
        raise ValueError(
            "With folds, result='best' would take the luckiest mean so far. Leave that setting "
            "out, and end each fold by reporting its best value."
        )


def _score(state: RunState, number: int) -> outcome.Value:
    if state.fold and state.fold.score is not None:
        return state.fold.score
    if state.is_follower:
        return math.nan
    raise ValueError(f"Fold {number} has no score. Call lgp.report(score) within each fold.")


def _stored() -> list[outcome.Value]:
    path = reporting.current().directory / _SCORES
    return json.loads(path.read_text()) if path.exists() else []


def _store(state: RunState, scores: list[outcome.Value]) -> None:
    if state.is_resumable and not state.is_follower:
        files.replace(reporting.current().directory / _SCORES, json.dumps(scores).encode())


def _mean(scores: list[Any]) -> outcome.Value:
    """Of each metric that every fold has."""
    named = [score for score in scores if isinstance(score, dict)]
    if not named:
        return statistics.mean(scores)
    if len(named) < len(scores):
        raise ValueError("Some folds report a number, and some a dict. Report the same in each.")
    shared = [name for name in named[0] if all(name in score for score in named)]
    return {name: statistics.mean(score[name] for score in named) for name in shared}


def beside_the_mean(answer: Any, mean: outcome.Value, goal: Goal) -> Any:
    """What counts of an objective's answer. A resumed one has not seen all of its folds."""
    means = goal.named(mean)
    given = answer if isinstance(answer, Mapping) else {goal.objectives[0]: answer}
    numbers, _ = outcome.usable(None if isinstance(answer, bool) else given)
    for name in means.keys() & (numbers or {}).keys():
        if not math.isclose(numbers[name], means[name], rel_tol=_ROUNDING):
            warnings.warn(
                "With lgp.folds a trial's result is the mean over its folds, and not what the "
                "objective returns. Return nothing, or a dict of other metrics.",
                stacklevel=1,
            )
    return dict(answer) | means if isinstance(answer, Mapping) else None
