"""Stands in for the model and the maximiser while they run in the model's own process."""

from __future__ import annotations

import copy
import dataclasses
import functools
import importlib
import pickle
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from lazygp_jax.core.history import History
from lazygp_jax.search.options import Options
from lazygp_jax.search.problem import Problem


@functools.lru_cache(maxsize=4)
def _search(made_of: bytes) -> Any:
    search = importlib.import_module("lazygp_jax.search.search")  # which imports this module
    return search.Search(*pickle.loads(made_of), 0)


def _generators(arguments: tuple) -> list[np.random.BitGenerator]:
    return [each.bit_generator for each in arguments if isinstance(each, np.random.Generator)]


def _call(made_of: bytes, name: str, arguments: tuple) -> tuple[Any, list]:
    search = _search(made_of)
    model = search.surrogate.model
    owner = model if hasattr(model, name) else search.acquisition.maximiser
    result = getattr(owner, name)(*arguments)
    states = [generator.state for generator in _generators(arguments)]
    return iter(list(result)) if isinstance(result, Iterator) else result, states


def _still(argument: Any) -> Any:
    """A replica shares parts with the study's history, which other threads go on changing."""
    if not isinstance(argument, History):
        return argument
    alone = copy.copy(argument)
    vars(alone).update({k: copy.copy(v) for k, v in vars(alone).items() if isinstance(v, dict)})
    alone.original = None
    return alone


class Remote:
    """It has the methods of both, whose results depend only on their arguments."""

    def __init__(self, made_of: bytes) -> None:
        self._made_of = made_of

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(self._ask, name)

    def _ask(self, name: str, *arguments: Any) -> Any:
        from lazygp_jax.runtime import model_process

        result, states = model_process.call(
            _call, self._made_of, name, tuple(map(_still, arguments))
        )
        for generator, state in zip(_generators(arguments), states, strict=True):
            generator.state = state
        return result


def build(problem: Problem, options: Options) -> Remote | None:
    """None if the model cannot move."""
    import cloudpickle

    if options.device not in ("cpu", "cpu:0") or hasattr(sys, "frozen") or sys.platform == "win32":
        return None
    try:
        without_rules = dataclasses.replace(options, stopping="none", strategy="gp")
        return Remote(cloudpickle.dumps((problem, without_rules)))
    except Exception:  # the user's kernel holds something that cannot be sent
        return None
