"""A Trainable's functions for one choice of static params."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lazygp_jax.runners.population import states
from lazygp_jax.runners.population.states import Leaves
from lazygp_jax.runners.population.tracing import Held, Traced
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params


class Job(NamedTuple):
    """What all groups share."""

    init: Callable[..., Any]
    step: Callable[..., Any]
    data: tuple  # empty, or the user's, on the device
    held: Held


class Inputs(NamedTuple):
    """What a step needs of its run, besides the state. For a stack, each has a row for a place."""

    seed: Any
    values: Any  # the traced params
    batch: tuple = ()  # empty, or the loader's


def _with_dtype(like: Any, dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(like.shape, dtype, sharding=like.sharding)


class Compiled:
    """Making one traces the user's functions, and raises what they raise."""

    def __init__(
        self, job: Job, static: Params, traced: Sequence[str], is_nested: bool, batch: tuple
    ) -> None:
        self._job = job
        self._static = static
        self._traced = traced
        self._is_nested = is_nested
        self._dtype = jax.dtypes.canonicalize_dtype(float)
        self._paths: list[str] = []
        self._paths_after: list[str] = []
        self.held = job.held
        self.batch_like = jax.eval_shape(lambda: batch)

        inputs = Inputs(np.uint32(0), np.zeros(len(traced), self._dtype), self.batch_like)
        self._init = Traced(self._first_leaves, inputs._replace(batch=()))
        likes = self._init.shapes
        if any(like.weak_type for like in likes):
            likes = self._settled(likes, inputs)
        self.layout = states.layout(self._paths, likes)
        self._trace_step = functools.partial(Traced, self._next_leaves, likes, inputs, job.data)
        self._step = self._trace_step()
        states.check_same(self.layout, states.layout(self._paths_after, self._step.shapes[0]))

        self._first = jax.jit(self._typed_first)
        self.advance = jax.jit(self._advance)

    def _params(self, values: jax.Array) -> Params:
        flat = self._static | dict(zip(self._traced, values, strict=True))
        return nesting.nested(flat) if self._is_nested else flat

    def _first_state(self, inputs: Inputs) -> Any:
        return self._job.init(jax.random.key(inputs.seed), self._params(inputs.values))

    def _first_leaves(self, inputs: Inputs) -> Leaves:
        state = self._first_state(inputs)
        self._paths = states.paths(state)
        return states.leaves(state)

    def _next_leaves(self, leaves: Leaves, inputs: Inputs, data: tuple) -> tuple[Leaves, Any]:
        # init is traced here too, so that a function in its state, such as a TrainState's `tx`,
        # holds this trace's params. Its arrays go unused, and so are never computed.
        state = states.refilled(self._first_state(inputs), leaves)
        found = self._job.step(state, self._params(inputs.values), *data, *inputs.batch)
        if not (isinstance(found, tuple) and len(found) == 2):
            raise ValueError("step must return two things: the next state, and the value.")
        state, result = found
        self._paths_after = states.paths(state)
        return states.leaves(state), result

    def _settled(self, first: Leaves, inputs: Inputs) -> Leaves:
        """A Python number from init takes the type that step gives it."""
        later, _ = Traced(self._next_leaves, first, inputs, self._job.data).shapes
        if len(later) != len(first):
            later = first
        pairs = zip(first, later, strict=True)
        return [_with_dtype(a, b.dtype if a.weak_type else a.dtype) for a, b in pairs]

    @functools.cached_property
    def is_impure(self) -> bool:
        """Whether step takes other numbers from Python each time, as from `next(loader)`."""
        try:
            return not self._step.has_the_numbers_of(self._trace_step())
        except Exception:  # the first trace raised nothing
            return True

    @functools.cached_property
    def runs_in_turn(self) -> bool:
        """Under vmap, JAX draws every run's numbers from the first run's rbg key."""
        return self._step.uses_rbg_keys

    @functools.cached_property
    def _of_init(self) -> list[Any]:
        return [*map(self.held.on_device, self._init.constants)]

    @functools.cached_property
    def shared(self) -> tuple[list[Any], tuple]:
        """The arrays that every run's step reads."""
        return [*map(self.held.on_device, self._step.constants)], self._job.data

    def inputs(self, seed: int, params: Params) -> Inputs:
        values = np.array([params[name] for name in self._traced], self._dtype)
        return Inputs(np.uint32(seed), values)

    def first(self, inputs: Inputs) -> Leaves:
        return self._first(self._of_init, inputs)

    def _typed_first(self, constants: list[Any], inputs: Inputs) -> Leaves:
        found = zip(self._init(constants, inputs), self.layout.values(), strict=True)
        return [jnp.asarray(a).astype(like.dtype) for a, like in found]

    def _advance(self, shared: tuple, leaves: Leaves, inputs: Inputs) -> tuple[Leaves, Any]:
        constants, data = shared

        def of_one(own: tuple[Leaves, Inputs]) -> tuple[Leaves, Any]:
            return self._step(constants, *own, data)

        if self.runs_in_turn:
            return jax.lax.map(of_one, (leaves, inputs))
        return jax.vmap(of_one)((leaves, inputs))

    def state(self, inputs: Inputs, leaves: Leaves) -> Any:
        """For the user. Outside a trace, its functions hold plain numbers."""
        first = self._first_state(inputs._replace(values=jnp.asarray(inputs.values)))
        pairs = zip(leaves, states.leaves(first), strict=True)
        placed = [jax.device_put(a, like.sharding) if like.committed else a for a, like in pairs]
        return states.refilled(first, placed)
