"""A JAX job as two pure functions. Importing this loads no JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from lazygp_jax.core.trial import Trial
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Float, identity

if TYPE_CHECKING:
    from lazygp_jax.runners.population.compiled import Compiled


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
        self.static = frozenset([static] if isinstance(static, str) else static)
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
        compiled = self.compiled(study.space, trial)
        for name in (checkpoints.BEST, checkpoints.LAST):
            if found := checkpoints.read(trial.directory / name, compiled.layout):
                return compiled.state(found.leaves)
        raise ValueError(
            f"{trial.directory} holds no state of this Trainable. One is kept for a trial that has "
            "a result or is paused, unless keep_best has removed it."
        )
