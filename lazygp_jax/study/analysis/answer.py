"""What a study recommends, and why. Every view asks `of`, which loads no JAX."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.trial import Basis, Prediction, Recommendation, Trial
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import arms, trial_folders
from lazygp_jax.storage.arms import Arm
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.analysis import confirmation, gain, leaders, scaling

BASES: dict[Basis, str] = {  # what each kind of figure is
    "confirmation": "the mean on fresh seeds, from confirm",
    "model": "the mean over seeds that the model expects",
    "single run": "the result of a single run",
}
NONE_IS_ELIGIBLE = (
    "No params can be recommended yet: those with a result are outside the present space, or "
    "have failed or broken a constraint in more than half of their runs. Run more trials."
)
_RUNNERS_UP = 2  # whose models are kept beside the leader's, where seeds differ


class _Choice(NamedTuple):
    params: Params  # flat
    losses: np.ndarray  # the lower end of the figure's interval, the figure, and the upper end
    basis: Basis


def of(record: Record, sizes: Params | None = None) -> Recommendation | None:
    """None with several objectives, or while no params can be recommended.

    With a `Scale` it is for these sizes, which are the targets by default. In a comparison, it is
    the leading method's.
    """
    if record.space.compared:
        answers = filter(None, (of_an_arm(record, arm, sizes) for arm in arms.of(record)))
        return min(answers, key=lambda found: record.sign * found.median, default=None)
    choice = _choose(record, sizes)
    trial = choice and _run_with_the_model(record, choice.params)
    if not (choice and (trial or record.space.scales)):
        return None
    params = nesting.nested(choice.params) if record.is_nested else choice.params
    losses = choice.losses
    if choice.basis != "confirmation":  # which has done this, and must be given digit for digit
        losses = confirmation.around_its_figure(losses)
    figure = Prediction.of_losses(losses, record.sign)
    median, lower, upper = map(float, figure)
    gained = gain.of(record, choice.params, choice.basis)
    return Recommendation(trial, dict(params), median, lower, upper, choice.basis, gained)


def of_an_arm(record: Record, arm: Arm, sizes: Params | None = None) -> Recommendation | None:
    """With the study's own trial."""
    found = of(arm, sizes)
    return found._replace(trial=record.trials[found.trial.id]) if found and found.trial else found


def required(settings: Settings, record: Record, sizes: Params | None = None) -> Recommendation:
    """`of`, or a ValueError that says why there is none."""
    found = of(record, sizes)
    if found:
        return found
    if record.goal.is_single and not record.history.n_complete:
        raise ValueError("There is no complete trial yet, so there is nothing to recommend.")
    if record.best is None:
        raise why_no_best(settings, record)
    raise ValueError(NONE_IS_ELIGIBLE)


def _choose(record: Record, sizes: Params | None = None) -> _Choice | None:
    if record.space.scales:
        return _for_sizes(record, sizes or scaling.sizes_of(record.space))
    best = _best_eligible_run(record)
    if best is None:
        return None
    if _seeds_differ(record, best):
        searched = _by_the_model(record)
    else:
        searched = _by_a_single_run(record, best)
    return _by_confirmation(record, challenger=searched) or searched


def _for_sizes(record: Record, sizes: Params) -> _Choice | None:
    if not record.history.n_complete:
        return None
    advised = _Choice(*scaling.advice(record, sizes), "model")
    confirmed = _by_confirmation(record, challenger=advised)
    return confirmed if confirmed and sizes.items() <= confirmed.params.items() else advised


def _best_eligible_run(record: Record) -> Trial | None:
    if record.best is None or leaders.is_eligible(record, record.best.flat_params):
        return record.best
    ranked = ranking.ranked(record.trials.values(), record.sign)
    return next((t for t in ranked if t.feasible and leaders.is_eligible(record, t._params)), None)


def _seeds_differ(record: Record, best: Trial) -> bool:
    found = leaders.of(record)
    if found.seeds.is_exact or not found.params:
        return False
    if found.seeds.differ or record.repeats:
        return True
    return found.is_lucky(best.flat_params, record.losses_of(best)[0])


def _by_the_model(record: Record) -> _Choice:
    found = leaders.of(record)
    return _Choice(found.params[0], found.losses(found.params[0]), "model")


def _by_a_single_run(record: Record, run: Trial) -> _Choice:
    lower, _, upper = leaders.of(record).losses(run.flat_params)
    losses = np.array([lower, record.losses_of(run)[0], upper])
    return _Choice(run.flat_params, losses, "single run")


def _by_confirmation(record: Record, challenger: _Choice) -> _Choice | None:
    """It stands until params that were run after it are clearly better than its figure."""
    latest = confirmation.latest(record)
    if latest is None:
        return None
    losses = latest.losses(record.sign)
    winner = _Choice(latest.winner, losses, "confirmation")
    is_the_winner = record.space.key(challenger.params) == record.space.key(winner.params)
    runs = leaders.runs_of(record, challenger.params)
    came_later = any(run.feasible and run.id > latest.last_id for run in runs)
    if is_the_winner or not came_later:
        return winner
    _, figure, upper = challenger.losses
    at_worst = figure if challenger.basis == "single run" else upper
    return None if at_worst < losses[1] else winner


def has_folder(trial: Trial) -> bool:
    return trial.directory.is_dir()


def missing_model(settings: Settings, found: Recommendation) -> str:
    """A sentence, if the answer's params have never run, or their models were removed."""
    if found.trial is None:
        return "These params have not been run at this size, so there is no model of them yet."
    if has_folder(found.trial):
        return ""
    home = found.trial._at_home()
    roots = {home.root, *home.borrowed.values()}
    if not (settings.options.keep_best or any(map(trial_folders.ids, roots))):
        return ""  # its runs keep no models
    return (
        "No model of these params is left: keep_best has removed their folders, or they saved "
        "none. Run them again, with confirm or enqueue, to get one."
    )


def _run_with_the_model(record: Record, params: Params) -> Trial | None:
    """The best of their feasible runs that has a folder, or else of all."""
    runs = [run for run in leaders.runs_of(record, params) if run.feasible]
    return ranking.best([run for run in runs if has_folder(run)] or runs, record.sign)


def contenders(record: Record) -> list[Params]:
    """The answer's params, and then the others in the model's order."""
    choice = _choose(record)
    if choice is None:
        return []
    if record.space.scales:
        others = [each.params for each in scaling.tried(record, scaling.sizes_of(record.space))]
    else:
        others = leaders.of(record).params
    return _distinct(record, [choice.params, *others])


def worth_keeping(record: Record) -> list[Trial]:
    """The answer's trial, and one run each of a few params that may take its place."""
    if record.space.compared:
        return [run for arm in arms.of(record) for run in worth_keeping(arm)]
    if record.space.scales:  # runs at the target are few and dear, and no other can be the answer
        return scaling.runs_at(record, scaling.sizes_of(record.space))
    choice = _choose(record)
    if choice is None:
        return []
    wanted = [choice.params]
    if choice.basis != "single run":
        wanted += leaders.of(record).params[: 1 + _RUNNERS_UP]
    wanted += [runs[0].flat_params for runs in confirmation.open_round(record).values()]
    runs = (_run_with_the_model(record, params) for params in _distinct(record, wanted))
    return [run for run in runs if run]


def _distinct(record: Record, points: Sequence[Params]) -> list[Params]:
    return list({record.space.key(params): dict(params) for params in points}.values())


def why_no_best(settings: Settings, record: Record) -> ValueError:
    objectives = settings.goal.objectives
    if len(objectives) > 1:
        return ValueError(
            f"With the objectives {list(objectives)}, no one trial is best. Use "
            "study.front, the trials that no other beats in all of them."
        )
    has_results = any(trial.feasible is False for trial in record.trials.values())
    lack = f"meets {list(settings.constraints)}" if has_results else "is complete"
    return ValueError(
        f"No trial {lack} yet, so there is no best one. study.best_so_far gives None until "
        "there is."
    )
