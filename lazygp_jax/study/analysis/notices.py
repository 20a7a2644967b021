"""The advice that a study gives unasked. In a comparison, each method has its own."""

from __future__ import annotations

from collections.abc import Callable

from lazygp_jax.storage import arms
from lazygp_jax.storage.record import Record
from lazygp_jax.study.analysis import bounds, scaling


def _of_each_method(record: Record, sentences: Callable[[Record], list[str]]) -> list[str]:
    if not record.space.compared:
        return sentences(record)
    return [f"{arm.name}: {each}" for arm in arms.of(record) for each in sentences(arm)]


def of(record: Record) -> list[str]:
    return _of_each_method(record, lambda own: [*scaling.cautions(own), *bounds.notices(own)])


def of_bounds(record: Record) -> list[str]:
    return _of_each_method(record, bounds.notices)


def pressed_bounds(record: Record) -> dict[str, str]:
    """Those that any method presses against."""
    pressed: dict[str, str] = {}
    for own in arms.or_the_whole(record):
        pressed |= bounds.pressed_bounds(own)
    return pressed
