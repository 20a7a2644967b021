"""Times a tuner's steps on Levy-5. It imports little, so that the peak memory is the tuner's."""

from __future__ import annotations

import gc

import numpy as np

from experiments.benchmarks.timed.stopwatch import peak_gb, seconds
from experiments.harness.tuners import TPE, Entry, Setup, Tuner
from lazygp_jax.objectives.functions import FUNCTIONS
from lazygp_jax.space.encoding import Space

LEVY = FUNCTIONS["levy5"]

# How many steps are timed. Ours covers many refits, where a peer refits at every step.
_SHARE_OF_HISTORY = 0.25
_FEWEST = 10
_MOST_OF_OURS = 400
_MOST_OF_A_PEER = 25
_OF_A_SLOW_PEER = 4
_TPE_IS_SLOW_FROM = 10_000
_GP_IS_SLOW_FROM = 1000


def _step(tuner: Tuner) -> None:
    handle, params = tuner.ask()
    tuner.tell(handle, LEVY(params))


def _with_history(who: Entry, n: int) -> Tuner:
    """A tuner that knows n random trials, the same for every tuner."""
    tuner = who.start(Setup(LEVY.space, seed=0))
    space = Space(LEVY.space)
    for params in map(space.from_unit, np.random.default_rng(0).random((n, len(space)))):
        tuner.add(params, LEVY(params))
    return tuner


def _steps_to_time(who: Entry, n: int) -> int:
    wanted = max(int(_SHARE_OF_HISTORY * n), _FEWEST)
    if who.role != "peer":
        return min(wanted, _MOST_OF_OURS)
    slow_from = _TPE_IS_SLOW_FROM if who.name == TPE.name else _GP_IS_SLOW_FROM
    return _OF_A_SLOW_PEER if n >= slow_from else min(wanted, _MOST_OF_A_PEER)


def _times(who: Entry, n: int) -> list[float]:
    """From n trials on, after one step that is not counted: it imports and fits from scratch."""
    tuner = _with_history(who, n - 1)
    _step(tuner)
    return [seconds(_step, tuner) for _ in range(_steps_to_time(who, n))]


def measure(who: Entry | str, n: int) -> dict[str, float]:
    """A guest comes as FILE.py:NAME, since its code cannot be sent to another process."""
    if isinstance(who, str):
        from experiments.harness import guests

        who = guests.load(who)
    if who.role != "peer":
        _times(who, n)  # which compiles
        gc.collect()
    times = _times(who, n)
    return {
        "steps": len(times),
        "mean": float(np.mean(times)),
        "worst": max(times),
        "gb": peak_gb(),
    }
