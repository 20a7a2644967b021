"""Finds the compiled functions for a trial, and which of its Floats cannot be traced."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax

from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.population.compiled import Compiled, Job
from lazygp_jax.runners.population.tracing import Held
from lazygp_jax.space.parameters import identity

_MOST_KEPT = 64  # with a static Float, every trial has its own functions


def surroundings() -> tuple:
    """All in JAX that a trace may depend on."""
    return jax.sharding.get_abstract_mesh(), repr(jax.config.values)


def _group_of(trial: Trial, traced: Sequence[str]) -> tuple:
    static = ((n, identity(v)) for n, v in trial.flat_params.items() if n not in traced)
    return trial._is_nested, *traced, *static


class Compiler:
    def __init__(self, init: Any, step: Any, data: Any, loader: Callable[..., Any] | None) -> None:
        held = Held()
        on_device = () if data is None else (jax.tree.map(_checked_put, data),)
        self._job = Job(init, step, on_device, held)
        self._loader = loader
        self._compiled: dict[tuple, Compiled] = {}  # from the one that was unused for longest
        self._traceable: dict[tuple, list[str]] = {}  # where that is not all that were asked for

    def batch(self, trial: Trial, index: int) -> tuple:
        return () if self._loader is None else (self._loader(index, trial.params, trial.seed),)

    def _with(self, trial: Trial, traced: Sequence[str]) -> Compiled:
        group = _group_of(trial, traced)
        compiled = self._compiled.pop(group, None)
        if compiled is None:
            static = {n: v for n, v in trial.flat_params.items() if n not in traced}
            batch = self.batch(trial, 0)
            compiled = Compiled(self._job, static, traced, trial._is_nested, batch)
        self._compiled[group] = compiled
        if len(self._compiled) > _MOST_KEPT:
            del self._compiled[next(iter(self._compiled))]
        return compiled

    def _can_trace(self, trial: Trial, names: Sequence[str]) -> bool:
        try:
            self._with(trial, names)
        except Exception:  # a library refuses a tracer in many ways: `if`, `hash`, `isinstance`
            return False
        return True

    def _those_traceable(self, trial: Trial, floats: Sequence[str]) -> list[str]:
        self._with(trial, [])  # an error with plain numbers is the user's own
        found: list[str] = []
        for name in floats:
            if self._can_trace(trial, [*found, name]):
                found.append(name)
        return found

    def compiled(self, trial: Trial, floats: Sequence[str]) -> tuple[Compiled, list[str]]:
        """The functions of the trial's group, and those of `floats` that had to be static."""
        floats = [name for name in floats if name in trial.flat_params]
        asked = _group_of(trial, floats)
        if floats and asked not in self._traceable and not self._can_trace(trial, floats):
            self._traceable[asked] = self._those_traceable(trial, floats)
        traced = self._traceable.get(asked, floats)
        return self._with(trial, traced), [name for name in floats if name not in traced]


def _checked_put(array: Any) -> jax.Array:
    try:
        return array if isinstance(array, jax.Array) else jax.device_put(array)
    except TypeError:
        raise ValueError(
            f"data is a pytree of arrays, and it holds {array!r:.80}. For data that does not fit "
            "on the device, give loader=, a function of (index, params, seed)."
        ) from None
