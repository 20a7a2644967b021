"""Keeps the factor from step to step. It is only a cache: what it returns never depends on it.

The state for given rows is always made the same way, by factorising the first `anchor` and
appending the rest one by one. So a reopened study repeats the arithmetic of the one that never
stopped, bit for bit, and suggests the same point.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

from lazygp_jax import gp
from lazygp_jax.numerics.arrays import padded
from lazygp_jax.runtime.capacities import capacity_below, capacity_for
from lazygp_jax.runtime.jit import quick_jit

_init = quick_jit(gp.init)


@functools.partial(quick_jit, donate_argnums=0)
def _put_row(state: gp.State, index: jax.Array, x: jax.Array, *kind: jax.Array | None) -> gp.State:
    return gp.append(gp.truncate(state, index), x, 0.0, *kind)


class FactorCache:
    def __init__(self, dtype: np.dtype) -> None:
        self._dtype = dtype
        self._state: gp.State | None = None
        self._built_for: tuple = ()
        self._rows = np.empty((0, 0))

    def state(
        self,
        kernel: gp.Kernel,
        x: np.ndarray,
        along: np.ndarray | None,
        fitted: int,
        observed: int,
        uncertainty: np.ndarray | None = None,
    ) -> gp.State:
        """A state that holds the rows x, without their values. It is good until the next call.

        The kernel was fitted to the first `fitted` rows. Those after `observed` are running trials.
        """
        anchor = max(fitted, capacity_below(observed))
        capacity = capacity_for(len(x))
        numbers = np.hstack(jax.tree.leaves(kernel)).tobytes()
        recipe = (numbers, anchor, capacity, along is None, uncertainty is None)
        rows = np.column_stack([part for part in (x, along, uncertainty) if part is not None])
        shared = self._shared_rows(rows) if recipe == self._built_for and self._is_intact() else -1
        # Let go first: the old buffers are about to be donated or replaced, and Ctrl-C may come.
        state = self._state
        self._built_for = ()
        self._state = None
        if state is None or shared < anchor:
            del state
            state = self._factorise(kernel, x, along, uncertainty, anchor, capacity)
            shared = anchor
        for i in range(shared, len(x)):
            direction = None if along is None else np.int32(along[i])
            noise = None if uncertainty is None else self._dtype.type(uncertainty[i])
            state = _put_row(state, np.int32(i), x[i].astype(self._dtype), direction, noise)
        self._state = state
        self._rows = rows
        self._built_for = recipe
        size: Any = np.int32(len(x))  # a JAX scalar would cost a transfer of its own
        return state._replace(size=size)

    def _is_intact(self) -> bool:
        """To free memory, training code deletes all live arrays, or clears JAX's backends."""
        if self._state is None or any(a.is_deleted() for a in jax.tree.leaves(self._state)):
            return False
        return self._state.x.device is jax.default_device.value

    def _shared_rows(self, rows: np.ndarray) -> int:
        common = min(len(rows), len(self._rows))
        differing = np.flatnonzero(rows[:common] != self._rows[:common])
        return int(differing[0]) // rows.shape[1] if len(differing) else common

    def _factorise(
        self,
        kernel: gp.Kernel,
        x: np.ndarray,
        along: np.ndarray | None,
        uncertainty: np.ndarray | None,
        size: int,
        capacity: int,
    ) -> gp.State:
        return _init(
            kernel,
            padded(x[:size], capacity, self._dtype),
            np.zeros(capacity, self._dtype),
            size=np.int32(size),
            along=None if along is None else padded(along[:size], capacity, np.int32, -1),
            uncertainty=None
            if uncertainty is None
            else padded(uncertainty[:size], capacity, self._dtype),
        )
