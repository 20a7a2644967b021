"""A JAX job as two pure functions. Importing this loads no JAX."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from lazygp_jax.core import best_step
from lazygp_jax.core.state import WORKED
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Float, is_finite_number, plain

if TYPE_CHECKING:
    from lazygp_jax.runners.population.compiled import Compiled
    from lazygp_jax.runners.population.compiler import Compiler


def _names(static: Any) -> frozenset[str]:
    names = list(static) if isinstance(static, Iterable) else [static]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"static is a list of the names of Floats, such as ['dropout'], not {static!r}."
        )
    return frozenset([static] if isinstance(static, str) else names)


class Trainable:
    """An objective that is compiled once, and whose trials advance together in one `vmap`.

    Args:
        init: `init(key, params)` gives a run's first state, a pytree.
        step: `step(state, params)` gives the next state, and the value or a dict of metrics.
        static: Floats that set a shape or a branch. The other Floats are traced, and parameters of
            every other kind are static. A Float that cannot be traced is found, with a warning.
        data: a pytree of arrays, held once on the device, for `step(state, params, data)`.
        loader: `loader(index, params, seed)` runs on the host, and gives the arrays for the step
            with that index, from 0. They are `step`'s last argument.
        cost: `cost(params)` gives what one step costs, in the unit of `total_cost`.
    """

    # Earlier releases' pickles have none of these.
    data: Any = None
    loader: Callable[..., Any] | None = None
    cost: Callable[..., float] | None = None
    _compiler: tuple[tuple, Compiler] | None = None  # with what it was made for

    def __init__(
        self,
        init: Callable[..., Any],
        step: Callable[..., Any],
        *,
        static: Iterable[str] = (),
        data: Any = None,
        loader: Callable[..., Any] | None = None,
        cost: Callable[..., float] | None = None,
    ) -> None:
        if not (callable(init) and callable(step)):
            raise ValueError("Give two functions: init(key, params) and step(state, params).")
        if not (loader is None or callable(loader)):
            raise ValueError(
                f"loader is a function of (index, params, seed), not {loader!r:.80}. Runs are at "
                "different steps and may be resumed, so an iterator cannot serve them."
            )
        if not (cost is None or callable(cost)):
            raise ValueError(
                f"cost is a function of the params that gives one step's cost, not {cost!r:.80}."
            )
        self.init = init
        self.step = step
        self.static = _names(static)
        self.data = data
        self.loader = loader
        self.cost = cost

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiler": None}

    def check(self, space: Space) -> None:
        if unknown := self.static - space.keys():
            raise ValueError(f"static names {min(unknown)!r}, and the space has {list(space)}.")

    def traced(self, space: Space) -> list[str]:
        return [n for n, kind in space.items() if isinstance(kind, Float) and n not in self.static]

    def compiler(self) -> Compiler:
        """It is kept from one study to the next, while JAX's settings and mesh stay the same."""
        from lazygp_jax.runners.population import compiler

        premises = compiler.surroundings(), self.init, self.step, id(self.data), self.loader
        if self._compiler is None or self._compiler[0] != premises:
            made = compiler.Compiler(self.init, self.step, self.data, self.loader)
            self._compiler = premises, made
        return self._compiler[1]

    def compiled(self, space: Space, trial: Trial) -> Compiled:
        """The functions for all trials that share this one's static params."""
        return self.compiler().compiled(trial, self.traced(space))[0]

    def cost_of_a_step(self, trial: Trial) -> float | None:
        if self.cost is None:
            return None
        cost = plain(self.cost(trial.params))
        if not (is_finite_number(cost) and cost > 0):
            raise ValueError(f"cost must give one step's cost, a positive number, not {cost!r}.")
        return float(cost)

    def load(self, study: Any, trial: Trial | None = None) -> Any:
        """The state that a trial ended with: by default, that of `study.recommend()`.

        With result="best", it is the state at the trial's best step.
        """
        from lazygp_jax.runners.population import checkpoints

        trial = study.recommend().trial if trial is None else trial
        if trial is None:
            raise ValueError(
                "The recommended params have not been run at the target size, so there is no state "
                "to load. Run them, with study.enqueue(study.recommend().params) and optimize, or "
                "name a trial, as in load(study, study.best)."
            )
        compiled = self.compiled(study.space, trial)
        settings = study.settings
        keeps_best = settings.options.result == "best"
        wanted = best_step.step(trial, settings.goal) if keeps_best else trial.step
        found = checkpoints.nearest(trial.directory, compiled.layout, wanted)
        if found is None:
            raise ValueError(
                f"{trial.directory} holds no state of this Trainable. One is kept for a trial that "
                "has a result or is paused, unless keep_best has removed it."
            )
        if found.step != wanted and trial.state in WORKED:
            warnings.warn(
                f"The result of trial {trial.id} is that of step {wanted}, whose state is damaged "
                f"or was never saved. This is the state of step {found.step}.",
                stacklevel=2,
            )
        return compiled.state(compiled.inputs(trial.seed, trial.flat_params), found.leaves)
