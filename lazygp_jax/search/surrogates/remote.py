"""Stands in for the model or the maximiser while it runs in the model's own process."""

from __future__ import annotations

import functools
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lazygp_jax.core.history import History

_KEPT = 8  # objects in the model's process: a model and a maximiser for each of a few studies


@functools.lru_cache(maxsize=_KEPT)
def _built(recipe: bytes) -> Any:
    make, arguments = pickle.loads(recipe)
    return make(*arguments)


def _generators(arguments: tuple) -> list[np.random.BitGenerator]:
    return [each.bit_generator for each in arguments if isinstance(each, np.random.Generator)]


def _call(owner: Any, name: str, arguments: tuple) -> tuple[Any, list]:
    result = getattr(owner, name)(*arguments)
    if isinstance(result, Iterator):
        result = iter(list(result))
    return result, [generator.state for generator in _generators(arguments)]


class Remote:
    """It has the methods of `make(*arguments)`, whose results must depend only on their own
    arguments. Sent to the model's process, it arrives as that object."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        import cloudpickle

        self._recipe = cloudpickle.dumps((make, arguments))

    def __reduce__(self) -> tuple:
        return _built, (self._recipe,)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(self._ask, name)

    def _ask(self, name: str, *arguments: Any) -> Any:
        from lazygp_jax.runtime import model_process

        sent = tuple(each.detached() if isinstance(each, History) else each for each in arguments)
        result, states = model_process.call(_call, self, name, sent)
        for generator, state in zip(_generators(arguments), states, strict=True):
            generator.state = state
        return result


def build(device: str, make: Callable[..., Any], *arguments: Any) -> Remote | None:
    """None if the model cannot move."""
    if device not in ("cpu", "cpu:0") or hasattr(sys, "frozen") or sys.platform == "win32":
        return None
    try:
        return Remote(make, *arguments)
    except Exception:  # the user's kernel holds something that cannot be sent
        return None
