"""A name for an objective that is the same in every process, and tells it from most others."""

from __future__ import annotations

import contextlib
import functools
import inspect
import shlex
import zlib
from typing import Any

from lazygp_jax.runners.jobs.program import Program
from lazygp_jax.runners.population.trainable import Trainable


def name_of(objective: Any) -> str:
    """Its own name, with the words bound to it, such as "test" in `partial(train, "test")`."""
    if isinstance(objective, Program):
        return shlex.join(objective.command)
    if isinstance(objective, Trainable):
        return name_of(objective.step)
    if isinstance(objective, functools.partial):
        return _with_words(name_of(objective.func), [*objective.args, *objective.keywords.values()])
    if not inspect.isfunction(objective):
        return getattr(objective, "__name__", type(objective).__name__)
    bound = list(objective.__defaults__ or ())
    for cell in objective.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is not filled yet
            bound.append(cell.cell_contents)
    if objective.__name__ == "<lambda>":
        code = objective.__code__
        bound += [*code.co_names, *code.co_freevars, *code.co_consts]
    return _with_words(objective.__name__, bound)


def _with_words(name: str, values: list[Any]) -> str:
    """Only as a digest, since a bound text may be long or secret. Numbers may be counters."""
    words = [value for value in values if isinstance(value, str)]
    return f"{name} #{zlib.crc32(ascii(words).encode()):08x}" if words else name
