"""What `optimize` shows: a progress bar, and the first failure of each kind."""

from __future__ import annotations

import contextlib
import logging
import re
import sys
from collections.abc import Iterable
from typing import Any

from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.storage import output
from lazygp_jax.storage.memory import Memory

_KINDS_SHOWN = 10
_STEPS_SHOWN = 8
_log = logging.getLogger("lazygp_jax.failures")


def _kind(trial: Trial) -> tuple[str, ...]:
    """Alike for the same error from the same line, whatever numbers its message holds."""
    places = re.findall(r'(?m)^ +File ".*', trial.traceback or "")
    return re.sub(r"[\d.]+|:.*", "", trial.reason or "", flags=re.S), *places[-1:]


class _Stderr:
    """A log file on a full disk, or a closed pipe, must not end the study."""

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)

    def __eq__(self, other: object) -> bool:
        return other is sys.stderr  # or `tqdm.write` would print into the bar's line

    def write(self, text: str) -> None:
        with contextlib.suppress(OSError, AttributeError):
            sys.stderr.write(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError, AttributeError):
            sys.stderr.flush()


def _new_bar(total: int | None, shown: bool) -> Any:
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    if shown and "IPython" in sys.modules:  # only there can it differ, and it is slower to import
        from tqdm.auto import tqdm

    class Bar(tqdm):
        # tqdm's usual lock would fix multiprocessing's start method, which is the user's to set.
        _lock = TqdmDefaultWriteLock.th_lock

    settings = {"unit": "trial", "dynamic_ncols": True, "miniters": 0}
    return Bar(total=total, disable=not shown, file=_Stderr(), **settings)


class Progress:
    def __init__(self, store: Memory, total: int | None, shown: bool) -> None:
        self._store, self._bar = store, _new_bar(total, shown)
        self._counted: set[int] = set()
        self._kinds: set[tuple[str, ...]] = set()
        self._n_ended = self._n_failed = self._n_stopped = 0
        self._best = self._describe_best()

    def _describe_best(self) -> str:
        if self._bar.disable:
            return ""
        with self._store.reading() as record:
            if record.best:
                return f"best {record.best.value:.6g}"
            if front := record.front():
                return f"{len(front)} on the front"
            return "none feasible yet" if record.counts[State.COMPLETE] else ""

    def ended(self, trial: Trial) -> None:
        self._n_ended += trial.id not in self._counted  # a resumed trial ends more than once
        self._counted.add(trial.id)
        self._n_stopped += trial.state == State.STOPPED
        self._best = self._describe_best()
        if (
            trial.state in (State.FAILED, State.LOST)
            and trial.id not in self._store.record.interrupted
        ):
            self._n_failed += 1
            if (kind := _kind(trial)) not in self._kinds and len(self._kinds) < _KINDS_SHOWN:
                self._kinds.add(kind)
                self._bar.clear()
                _log.warning(output.evidence(self._store.path, trial))

    def show(self, running: Iterable[Trial], activity: str) -> None:
        if self._bar.disable:
            return
        steps = [f"#{trial.id} step {trial.step}" for trial in running if trial.step]
        parts = [activity, self._best, *steps[:_STEPS_SHOWN], "..." * (len(steps) > _STEPS_SHOWN)]
        parts += [f"{self._n_stopped} stopped"] * bool(self._n_stopped)
        parts += [f"{self._n_failed} failed"] * bool(self._n_failed)
        status = ", ".join(filter(None, parts))
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.total = self._bar.total and max(self._bar.total, self._n_ended)
        self._bar.update(self._n_ended - self._bar.n)

    def close(self) -> None:
        self.show((), "")
        self._bar.close()
        if self._n_failed:
            _log.warning(
                "%d of %d trials failed; each has its `reason` and `traceback` in study.trials.",
                self._n_failed,
                self._n_ended,
            )
