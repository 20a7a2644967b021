"""A JAX job as two pure functions. Importing this loads no JAX."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from lazygp_jax.core import best_step
from lazygp_jax.core.state import WORKED
from lazygp_jax.core.trial import Trial
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Float, identity

if TYPE_CHECKING:
    from lazygp_jax.runners.population.compiled import Compiled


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
            every other kind are static.
    """

    def __init__(
        self, init: Callable[..., Any], step: Callable[..., Any], *, static: Iterable[str] = ()
    ) -> None:
        if not (callable(init) and callable(step)):
            raise ValueError("Give two functions: init(key, params) and step(state, params).")
        self.init, self.step = init, step
        self.static = _names(static)
        self._compiled: dict[tuple, Compiled] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def traced(self, space: Space) -> list[str]:
        if unknown := self.static - space.keys():
            raise ValueError(f"static names {min(unknown)!r}, and the space has {list(space)}.")
        return [n for n, kind in space.items() if isinstance(kind, Float) and n not in self.static]

    def compiled(self, space: Space, trial: Trial) -> Compiled:
        """The functions for all trials that share this one's static params."""
        import jax

        from lazygp_jax.runners.population.compiled import Compiled

        params, is_nested = trial.flat_params, trial._is_nested
        traced = [name for name in self.traced(space) if name in params]
        static = {name: value for name, value in params.items() if name not in traced}
        key = (
            is_nested,
            *traced,
            *((n, identity(v)) for n, v in static.items()),
            jax.dtypes.canonicalize_dtype(float),
        )
        if key not in self._compiled:
            self._compiled[key] = Compiled(self.init, self.step, static, traced, is_nested)
        return self._compiled[key]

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
        return compiled.state(found.leaves)
