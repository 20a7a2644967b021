"""A training job that stamps every checkpoint with its trial, params and step, and can be killed.

Its values are a function of the params, the seed and the step, so any curve can be checked.
"""

import contextlib
import functools
import json
import math
from unittest import mock

import lazygp_jax as lgp
from lazygp_jax.storage import journal

STEPS = 5
SMALL = 3  # the last step whose size meets the constraint
FILE = "stamp.json"
EARLIER = {"y": 0.5}  # what a run without y has, as the study is told when y is added


def metrics(x, seed, step):
    """It overfits after a step that depends on the seed."""
    luck = (seed % 11) / 16
    return {"loss": x + luck + abs(step - 1.25 - seed % 4) / 8, "size": 1.0 * step}


def saved(trial):
    path = trial.directory / FILE
    return json.loads(path.read_text()) if path.exists() else None


def generator(params, *, born, is_limited, fails_at=None, is_careful=True, write=None):
    """The manual's recipe for resuming. A careless job never reports a step that it finds saved."""
    run = lgp.current()
    own = {"trial": [run.id, born(run.id)], "params": EARLIER | params}
    found = saved(run)
    if found and {key: found[key] for key in own} != own:
        raise PermissionError(f"{own} has read the stamp {found}")
    if run.step and not found:
        raise PermissionError(f"{own} is to go on after step {run.step}, with no checkpoint")

    def rank(step):
        return is_limited and step > SMALL, metrics(params["x"], run.seed, step)["loss"]

    reached = found["last"] if found else 0
    if is_careful and reached > run.step:
        yield lgp.Step(metrics(params["x"], run.seed, reached), reached)
    for step in range(reached + 1, STEPS + 1):
        if step == fails_at:
            raise MemoryError
        stamp = own | {"last": step, "best": min(range(1, step + 1), key=rank)}
        write(run.directory / FILE, json.dumps(stamp))
        yield lgp.Step(metrics(params["x"], run.seed, step), step)


@functools.cache
def trainable():
    """Its state is its stamp. It diverges where y is large."""
    import jax
    import jax.numpy as jnp

    def init(key, params):
        seed = jax.random.key_data(key)[-1].astype(jnp.int32)
        return {"seed": seed, "x": params["x"], "step": jnp.int32(0)}

    def step(state, params):
        state = state | {"step": state["step"] + 1}
        found = metrics(state["x"], state["seed"], state["step"])
        diverges = (params.get("y", 0) > 0.9) & (state["step"] > 1)
        return state, found | {"loss": jnp.where(diverges, jnp.nan, found["loss"])}

    return lgp.Trainable(init, step)


class Killer:
    """Counts the moments before and after every write, and ends the process at one of them."""

    def __init__(self, moment=math.inf, at_death=lambda: None, *, counts_the_journal=True):
        self.left = moment
        self._at_death = at_death
        self._counts_the_journal = counts_the_journal

    def _tick(self):
        self.left -= 1
        if self.left == 0:
            self._at_death()
            raise KeyboardInterrupt

    def around(self, write):
        def watched(*arguments, **more):
            self._tick()
            answer = write(*arguments, **more)
            self._tick()
            return answer

        return watched

    @contextlib.contextmanager
    def watching(self):
        from lazygp_jax.runners.population import checkpoints

        writers = [(checkpoints, "write")]
        if self._counts_the_journal:
            writers.append((journal, "append"))
        with contextlib.ExitStack() as stack:
            for module, name in writers:
                watched = self.around(getattr(module, name))
                stack.enter_context(mock.patch.object(module, name, watched))
            stack.enter_context(contextlib.suppress(KeyboardInterrupt))
            yield
