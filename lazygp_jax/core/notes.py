"""A trial's notes: a dict that hands each change to its study, also one deep inside a value."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

Save = Callable[["Notes", dict[str, Any], list[str]], None]  # what is set, and what is removed

_OURS = {"job", "job_id", "output", "gpu", "traceback", "warning", "only_nan", "removed"}
_OF_A_JOB = {"runner", "runner_options", "user", "host", "started"}
_DEEPEST = 50


class Notes(dict[str, Any]):
    """A copy or a pickle of it is an ordinary dict."""

    __slots__ = ("save", "trial_id")
    save: Save
    trial_id: int

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)

    def take(self, stored: Mapping[str, Any], removed: Iterable[str] = ()) -> None:
        """For the study, which has stored these."""
        for key, value in stored.items():
            dict.__setitem__(self, key, _watched(value, self, key))
        for key in removed:
            dict.pop(self, key, None)

    def become(self, other: Notes) -> None:
        """For the study, which has been read again. Lists that the user holds stay in place."""
        changed = {key: value for key, value in other.items() if not self._watches(key, value)}
        self.take(changed, self.keys() - other.keys())

    def _watches(self, key: str, value: Any) -> bool:
        """Whether it has a list or dict under that key, with the same content as `value`."""
        own = self.get(key)
        return isinstance(own, _List | _Dict) and repr(own) == repr(value)

    def replace(self, new: Mapping[str, Any]) -> None:
        """For `trial.notes = new`. The study's own notes stay."""
        changed = {k: value for k, value in new.items() if k not in self or self[k] is not value}
        removed = [key for key in self if key not in new and not self._is_ours(key)]
        self._change(changed, removed)

    def _is_ours(self, key: str) -> bool:
        return key in _OURS or (key in _OF_A_JOB and "job" in self)

    def _change(self, changed: Mapping[str, Any], removed: Iterable[str] = ()) -> None:
        removed = list(removed)
        if not hasattr(self, "save"):  # dataclasses.asdict makes such a one
            self.take(changed, removed)
            return
        for key in (*changed, *removed):
            if self._is_ours(key):
                raise ValueError(
                    f"The note {key!r} is the study's own, and cannot be set or removed. Give "
                    "your note another name."
                )
        if changed or removed:
            self.save(self, {key: _plain(value) for key, value in changed.items()}, removed)

    def __setitem__(self, key: str, value: Any) -> None:
        self._change({key: value})

    def __delitem__(self, key: str) -> None:
        self.pop(key)

    def __ior__(self, other: Any) -> Notes:  # type: ignore[override,misc]
        self.update(other)
        return self

    def update(self, *others: Any, **more: Any) -> None:
        self._change(dict(*others, **more))

    def setdefault(self, key: str, default: Any = None) -> Any:
        if key not in self:
            self[key] = default
        return self[key]

    def pop(self, key: str, *default: Any) -> Any:  # type: ignore[override]
        value = dict(self).pop(key, *default)
        self._change({}, self.keys() & {key})
        return value

    def popitem(self) -> tuple[str, Any]:
        key, _ = dict(self).popitem()
        return key, self.pop(key)

    def clear(self) -> None:
        self.replace({})


class _List(list[Any]):
    note: tuple[Notes, str]

    def __reduce__(self) -> tuple:
        return list, (list(self),)


class _Dict(dict[Any, Any]):
    note: tuple[Notes, str]

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


def _copied(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, list):
        return [change(item) for item in value]
    return {key: change(item) for key, item in value.items()}


def _plain(value: Any, depth: int = 0) -> Any:
    if type(value) not in (list, dict, _List, _Dict):
        return value
    _check_depth(depth)
    return _copied(value, lambda item: _plain(item, depth + 1))


def _watched(value: Any, notes: Notes, key: str, depth: int = 0) -> Any:
    if type(value) not in (list, dict, _List, _Dict) or depth > _DEEPEST:
        return value
    items = _copied(value, lambda item: _watched(item, notes, key, depth + 1))
    watched = _List(items) if isinstance(items, list) else _Dict(items)
    watched.note = notes, key
    return watched


def _items(container: Any) -> Iterable[Any]:
    return container.values() if isinstance(container, dict) else container


def _holds(value: Any, part: Any) -> bool:
    if value is part:
        return True
    return type(value) in (_List, _Dict) and any(_holds(item, part) for item in _items(value))


def _fill(part: Any, items: Any) -> None:
    if isinstance(part, list):
        list.__setitem__(part, slice(None), items)
    else:
        dict.clear(part)
        dict.update(part, items)


def _saving(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of a list or dict that then stores its note, and is undone if that fails."""

    @functools.wraps(method)
    def change(part: Any, *arguments: Any, **more: Any) -> Any:
        notes, key = getattr(part, "note", None) or (Notes(), "")
        whole = notes.get(key)
        if not _holds(whole, part):  # it has been replaced or taken out
            return method(part, *arguments, **more)
        before = part.copy()
        try:
            answer = method(part, *arguments, **more)
            notes[key] = whole
        except BaseException:
            _fill(part, before)
            raise
        # The objects that the user holds stay in place, and new ones are watched too.
        known = set(map(id, _items(before)))
        _fill(part, _copied(part, lambda v: v if id(v) in known else _watched(v, notes, key)))
        dict.__setitem__(notes, key, whole)
        return part[arguments[0]] if method is dict.setdefault else answer

    return change


def _save_after(kind: type, *methods: str) -> None:
    for name in ("__setitem__", "__delitem__", "clear", "pop", *methods):
        setattr(kind, name, _saving(getattr(kind, name)))


_save_after(
    _List, "__iadd__", "__imul__", "append", "extend", "insert", "remove", "reverse", "sort"
)
_save_after(_Dict, "__ior__", "popitem", "setdefault", "update")

KINDS = (Notes, _Dict, _List)


def _check_depth(depth: int) -> None:
    if depth > _DEEPEST:
        raise ValueError(f"A note cannot hold itself, or be nested more than {_DEEPEST} deep.")


def as_json(value: Any, depth: int = 0) -> Any:
    """As it will be read back: a tuple or an array becomes a list."""
    _check_depth(depth)
    if hasattr(value, "tolist") and not isinstance(value, type):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [as_json(item, depth + 1) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: as_json(item, depth + 1) for key, item in value.items()}
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise ValueError(
        f"{value!r:.100} cannot be stored in a note. Use text, finite numbers, True, False, None, "
        "lists, and dicts whose keys are text."
    )
