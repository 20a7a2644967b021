"""Makes sure that a run goes on only from what it saved itself, under the same params."""

from __future__ import annotations

import time
import warnings
from typing import Any

from lazygp_jax.core.events import Restarted, Resumed
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage import loans, trial_folders
from lazygp_jax.storage.memory import Memory

_SUPERSEDED = "superseded"  # in the name of the folder that a trial had before it began again


def resume(store: Memory, trial: Trial, notes: dict[str, Any], objective: str | None) -> None:
    """Inside a transaction. `objective` names what is to run it."""
    resumed = Resumed(id=trial.id, time=time.time(), notes=notes, objective=objective)
    is_as_lent = loans.take_over(store.loans, trial.id, store.root)
    changed = set(_removed(trial)).symmetric_difference(trial._restarted_without)
    if changed:
        why = f"the parameter {min(changed)!r} has left or joined the space since it last ran"
        store.commit(resumed, restart(store, trial, why))
    elif not is_as_lent:
        why = "the study that this one was copied from has since changed its folder"
        store.commit(resumed, restart(store, trial, why))
    else:
        _warn_of_another_objective(trial._objective, objective)
        store.commit(resumed)


def restart(store: Memory, trial: Trial, why: str) -> Restarted:
    """Set the trial's folder aside, and give the event to commit."""
    folder = store.home.directory(trial.id)
    said = f"Trial {trial.id} begins again from its first step, as {why}."
    if any(folder.glob("*")):
        said += f" What it had saved is in {trial_folders.set_aside(folder, _SUPERSEDED)}."
    warnings.warn(said, stacklevel=1)
    return Restarted(id=trial.id, without=_removed(trial))


def _removed(trial: Trial) -> tuple[str, ...]:
    return tuple(trial.notes.get("removed", ()))


def _warn_of_another_objective(before: str | None, now: str | None) -> None:
    if before and now and before != now:
        warnings.warn(
            f"Trials that {before} began go on under {now}. If that trains another model or "
            "measures something else, their curves mix the two: delete the paused and lost trials.",
            stacklevel=1,
        )
