"""A Trainable's training steps a second, beside the ways in which people run the same job."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import lazygp_jax as lgp
from experiments.harness import tuners
from experiments.harness.tables import markdown
from lazygp_jax.objectives.digits import SPACE, Digits
from lazygp_jax.space.encoding import Space

EPOCHS, WIDTH = 20, 16
Way = Callable[[int], int]  # runs about so many steps, and says how many it did


def _by_hand(job: Digits) -> Way:
    init, step = jax.jit(jax.vmap(job.init)), jax.jit(jax.vmap(job.step))

    def run(steps: int) -> int:
        rng = np.random.default_rng(0)
        for batch in range(batches := steps // (WIDTH * EPOCHS)):
            drawn = [*map(Space(SPACE).from_unit, rng.random((WIDTH, len(SPACE))))]
            params = {name: np.array([p[name] for p in drawn], np.float32) for name in SPACE}
            state = init(jax.random.split(jax.random.key(batch), WIDTH), params)
            for _ in range(EPOCHS):
                state, values = step(state, params)
                np.asarray(values)
        return batches * WIDTH * EPOCHS

    return run


def _ours(trainable: lgp.Trainable, steps: int, **options: Any) -> int:
    study = lgp.Study(SPACE, direction="maximize", max_steps=EPOCHS, seed=0, **options)
    study.optimize(trainable, total_steps=steps, n_parallel=WIDTH, progress=False)
    return study.steps_used


def _optuna(job: Digits, *, compiled_once: bool) -> Way:
    once = jax.jit(job.init), jax.jit(job.step)

    def run(steps: int) -> int:
        tuner = tuners.make("optuna_tpe", SPACE, 0)
        for seed in range(runs := steps // EPOCHS if compiled_once else 4):
            handle, params = tuner.ask()
            init, step = (
                functools.partial(each, params=params)
                if compiled_once
                else jax.jit(functools.partial(each.__wrapped__, params=params))  # type: ignore[attr-defined]
                for each in once
            )
            state = init(jax.random.key(seed))
            for _ in range(EPOCHS):
                state, value = step(state)
                value = float(value)
            tuner.tell(handle, -value)
        return runs * EPOCHS

    return run


def table(budgets: tuple[int, ...] = (64, 192)) -> str:
    job = Digits(EPOCHS)
    ours = functools.partial(_ours, lgp.Trainable(job.init, job.step))
    ways: dict[str, Way] = {
        "a hand-written `vmap` loop, with no tuner": _by_hand(job),
        "ours": ours,
        "ours, resumable": functools.partial(ours, resumable=True),
        "Optuna's TPE, with the job compiled once by hand": _optuna(job, compiled_once=True),
        "Optuna's TPE, with `jit` in the objective": _optuna(job, compiled_once=False),
    }
    rows = []
    for name, way in ways.items():
        if "in the objective" not in name:
            way(budgets[0] * EPOCHS if name == "ours" else WIDTH * EPOCHS)  # which compiles
        rates = []
        for runs in budgets if name.startswith("ours") else budgets[:1]:
            start = time.perf_counter()
            rates.append(way(runs * EPOCHS) / (time.perf_counter() - start))
        rows.append([name, *rates, *[""] * (len(budgets) - len(rates))])
    return markdown(["epochs a second", *(f"over {runs} runs' worth" for runs in budgets)], rows)
