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
    error = re.sub(r"[\d.]+|:.*", "", trial.reason or "", flags=re.S)
    return error, *places[-1:]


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
        monitor_interval = 0  # or each such class would leave a thread behind

    settings = {"unit": "trial", "dynamic_ncols": True, "miniters": 0}
    return Bar(total=total, disable=not shown, file=_Stderr(), **settings)


class Progress:
    def __init__(self, store: Memory, total: int | None, shown: bool) -> None:
        self._store = store
        self._bar = _new_bar(total, shown)
        self._ended_ids: set[int] = set()  # a resumed trial ends more than once
        self._kinds: set[tuple[str, ...]] = set()
        self._n_failed = 0
        self._n_stopped = 0
        self._best = self._describe_best()

    def _describe_best(self) -> str:
        if self._bar.disable:
            return ""
        with self._store.reading() as record:
            if record.best:
                return f"best {record.best.value:.6g}"
            front = record.front()
            if front:
                return f"{len(front)} on the front"
            return "none feasible yet" if record.counts[State.COMPLETE] else ""

    def ended(self, trial: Trial) -> None:
        self._ended_ids.add(trial.id)
        self._best = self._describe_best()
        will_go_on = trial.id in self._store.record.interrupted
        if trial.state == State.STOPPED:
            self._n_stopped += 1
        elif trial.state in (State.FAILED, State.LOST) and not will_go_on:
            self._n_failed += 1
            self._explain_if_new(trial)

    def _explain_if_new(self, failed: Trial) -> None:
        kind = _kind(failed)
        if kind not in self._kinds and len(self._kinds) < _KINDS_SHOWN:
            self._kinds.add(kind)
            self._bar.clear()
            _log.warning(output.evidence(self._store.path, failed))

    def show(self, running: Iterable[Trial], activity: str) -> None:
        if self._bar.disable:
            return
        n_ended = len(self._ended_ids)
        self._bar.set_postfix_str(self._status(running, activity), refresh=False)
        if self._bar.total:
            self._bar.total = max(self._bar.total, n_ended)
        self._bar.update(n_ended - self._bar.n)

    def _status(self, running: Iterable[Trial], activity: str) -> str:
        steps = [f"#{trial.id} step {trial.step}" for trial in running if trial.step]
        parts = [activity, self._best, *steps[:_STEPS_SHOWN]]
        if len(steps) > _STEPS_SHOWN:
            parts.append("...")
        if self._n_stopped:
            parts.append(f"{self._n_stopped} stopped")
        if self._n_failed:
            parts.append(f"{self._n_failed} failed")
        return ", ".join(filter(None, parts))

    def close(self) -> None:
        self.show((), "")
        self._bar.close()
        if self._n_failed:
            _log.warning(
                "%d of %d trials failed; each has its `reason` and `traceback` in study.trials.",
                self._n_failed,
                len(self._ended_ids),
            )
