"""What the frameworks' callbacks share: one fit's reports, and its files in the trial's folder.

The latest fit has the folder itself. When another begins, its files move to `fit-1`, and so on.
"""

from __future__ import annotations

import dataclasses
import inspect
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.runners import ranks, reporting

_RECORD = "fit.json"


@dataclasses.dataclass
class Record:
    """How far a fit's checkpoint has come."""

    files: Sequence[str] = ()  # patterns
    step: int = 0
    total: int | None = None
    metrics: dict[str, float] = dataclasses.field(default_factory=dict)
    best_standing: Sequence[float] | None = None
    best_file: str | None = None
    is_finished: bool = False
    own: dict[str, Any] = dataclasses.field(default_factory=dict)  # the callback's

    @classmethod
    def of(cls, folder: Path) -> Record:
        path = folder / _RECORD
        return cls(**json.loads(path.read_text())) if path.exists() else cls()


def _of_an_earlier_fit(top: Path, number: int) -> Path:
    return top / f"fit-{number}"


def _draft(path: Path) -> Path:
    return path.with_name(f"new-{path.name}")


def _set_aside(top: Path, number: int) -> None:
    """After a kill, this goes on where it was."""
    folder = _of_an_earlier_fit(top, number)
    _draft(folder).mkdir(exist_ok=True)
    for pattern in [*Record.of(top).files, _RECORD]:
        for path in list(top.glob(pattern)):
            path.rename(_draft(folder) / path.name)
    _draft(folder).rename(folder)


def _is_follower() -> bool:
    return reporting.state().is_follower or bool(ranks.rank())


def _folder_of(top: Path, number: int) -> Path | None:
    """None while the fit before it has the folder."""
    folder = _of_an_earlier_fit(top, number)
    if _draft(folder).exists() and not _is_follower():
        _set_aside(top, number)
    if folder.exists():
        return folder
    return top if number == 1 or _of_an_earlier_fit(top, number - 1).exists() else None


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def _link(source: Any, target: Any) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


class Fit:
    """In each step: `note` its logs, `save` the model, `store` the record, and `report`."""

    def __init__(self, files: Sequence[str], *, is_first_rank: bool = True) -> None:
        self._state = reporting.state()
        self._state.is_follower |= not is_first_rank or bool(ranks.rank())
        self._files = files
        self.top = reporting.current().directory
        self._state.fits[self.top] += 1
        self.number = self._state.fits[self.top] if reporting.is_in_a_trial() else 1
        self.is_over = self._state.was_told_to_end
        self.writes = not (self._state.is_follower or self.is_over)
        folder = _folder_of(self.top, self.number)
        if folder is None and self.writes:
            _set_aside(self.top, self.number - 1)
        self.folder = folder or self.top
        self.has_checkpoint = folder is not None and reporting.is_in_a_trial()
        self.record = Record.of(self.folder) if self.has_checkpoint else Record()

    @property
    def _is_behind(self) -> bool:
        """The trial is resumed, and had gone on to a later fit."""
        return self.folder != self.top

    def start(self, *, is_resumed: bool) -> None:
        if not is_resumed:
            self.record = Record()
        self.record.files = self._files
        is_finished = self.record.is_finished or (is_resumed and self._is_behind)
        # A kill may have come between the checkpoint and its report.
        is_unreported = is_finished or self.record.step > reporting.current().step
        if self.record.metrics and is_unreported:
            self.report()
        self.is_over |= is_finished

    def note(self, logs: Mapping[str, Any], monitor: str, step: int, total: int | None) -> bool:
        """Every number in the logs is a metric, and the monitored one is also the "value".

        Returns whether this is the best step so far, if that may become the trial's result.
        """
        metrics, _ = outcome.usable(logs)
        if monitor not in metrics:
            raise ValueError(
                f"monitor is {monitor!r}, and the run has logged only {list(metrics)}."
            )
        if not self.record.step:
            self._inherit_the_best(step)
        record = self.record
        record.metrics = metrics | {"value": metrics[monitor]}
        record.step = step
        record.total = total
        standing = self._state.standing(record.metrics)
        if standing is None or (record.best_standing and standing >= tuple(record.best_standing)):
            return False
        record.best_standing = standing
        return True

    def _inherit_the_best(self, first_step: int) -> None:
        """From a fit whose curve this one continues."""
        folder = _of_an_earlier_fit(self.top, self.number - 1)
        before = Record.of(folder)
        if before.best_file and before.step < first_step:
            self.record.best_standing = before.best_standing
            self.record.best_file = before.best_file
            self.duplicate(folder / before.best_file, before.best_file)

    def save(self, name: str, write: Callable[[Path], Any], *, on_all_ranks: bool = False) -> None:
        """A kill leaves the earlier file whole."""
        path = self.folder / name
        if self.writes or on_all_ranks:
            write(_draft(path))
        if self.writes:
            if path.is_dir():  # a checkpoint in shards
                remove(path)
            _draft(path).replace(path)

    def duplicate(self, source: Path, name: str) -> None:
        """It takes no room while the source lasts."""

        def write(draft: Path) -> None:
            remove(draft)
            if source.is_dir():
                shutil.copytree(source, draft, copy_function=_link)
            else:
                _link(source, draft)

        self.save(name, write)

    def keep_as_best(self, last: str, best: str) -> None:
        self.duplicate(self.folder / last, best)
        self.record.best_file = best

    def store(self) -> None:
        text = json.dumps(vars(self.record), default=lambda scalar: scalar.item())
        self.save(_RECORD, lambda draft: draft.write_text(text))

    def report(self) -> None:
        if not self._is_behind:
            record = self.record
            self.is_over |= reporting.report(record.metrics, record.step, total=record.total)

    def finish(self) -> None:
        if not self.is_over:
            self.record.is_finished = True
            self.store()

    def agree(self, from_rank_zero: Callable[[Any], Any]) -> None:
        """All ranks end together."""
        self.is_over = from_rank_zero(self.is_over)


class Checkpoints:
    """Which fit a callback belongs to: its latest in this folder, or else the next to begin."""

    def __init__(self) -> None:
        self._top: Path | None = None
        self._number = 1

    def begin(self, files: Sequence[str], *, is_first_rank: bool = True) -> Fit:
        fit = Fit(files, is_first_rank=is_first_rank)
        self._top = fit.top
        self._number = fit.number
        return fit

    def folder(self) -> Path | None:
        """Outside a trial all calls share one, and must not take each other's checkpoints."""
        if not reporting.is_in_a_trial():
            return None
        top = reporting.current().directory
        if self._top != top:
            self._top = top
            self._number = reporting.state().fits[top] + 1
        return _folder_of(top, self._number)

    def find(self, name: str) -> str | None:
        folder = self.folder()
        return str(folder / name) if folder and (folder / name).exists() else None


def check_one_trial(from_rank_zero: Callable[[Any], Any], on_any_rank: Callable[..., Any]) -> None:
    """Both functions are collective."""
    own = repr(reporting.state().params) if reporting.state().params else None
    first = from_rank_zero(own)
    if on_any_rank(bool(own and own != first)):
        raise ValueError(
            "The ranks of this fit have different trials, as each has called optimize on its own. "
            "Start the script with torchrun, or tune it as a Program."
        )


def callers_variables() -> Iterator[Mapping[str, Any]]:
    """Keras and the boosters show a callback its neighbours in no other way."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame.f_locals


def caller(kind: type) -> Any:
    """The object of this kind from whose method the call has come, or None."""
    owners = (variables.get("self") for variables in callers_variables())
    return next((owner for owner in owners if isinstance(owner, kind)), None)
