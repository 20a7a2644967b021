"""A real Flax job, tuned against the clock."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks.timed.stopwatch import refuse_cpu_time
from experiments.harness import comparison, tuners
from experiments.harness.report import Report, Table, select
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Entry, Setup
from experiments.tasks import flax_mnist
from experiments.tasks.flax_mnist import EPOCHS, SPACE, Train
from lazygp_jax import extras
from lazygp_jax.objectives import data

_REHEARSAL_SEED = 2**20
_RIVAL = tuners.TPE_HYPERBAND


def _race(who: Entry, train: Train, seed: int, limits: Sequence[float]) -> list[float]:
    """The best complete run's loss at each time. The clock counts the tuner's own work too."""
    start = time.perf_counter()
    tuner = who.start(Setup(SPACE, seed, EPOCHS))
    started: dict[Any, Iterator[tuple[int, float]]] = {}  # a paused run is asked for again
    finished = []
    while time.perf_counter() - start < limits[-1]:
        handle, params = tuner.ask()
        for step, loss in started.setdefault(handle, enumerate(train(params), 1)):
            if step == EPOCHS:
                tuner.tell(handle, loss)
                finished.append((time.perf_counter() - start, loss))
            elif tuner.report(handle, step, loss):
                break
    return [
        min([loss for at, loss in finished if at <= limit and loss >= 0], default=math.inf)
        for limit in limits
    ]


def race(config: ConfigDict, session: Session) -> Report:
    refuse_cpu_time(session.cpu_time)
    extras.require("dev", "optuna")
    limits = sorted(config.seconds)
    ours = [comparison.entry(name, (tuners.DEFAULT, tuners.SAMPLER), {}) for name in config.tuners]
    by_name = {who.name: who for who in (*ours, _RIVAL)}
    train = flax_mnist.job(session.load(data.mnist))

    @functools.cache
    def rehearse(tuner: str) -> None:
        """The job compiles, and the tuner's imports and compilation are done."""
        _race(by_name[tuner], train, _REHEARSAL_SEED, limits[:1])

    def run(seed: int, tuner: str) -> Run:
        rehearse(tuner)
        return {"losses": _race(by_name[tuner], train, seed, limits)}

    runs = session.map(run, seed=comparison.seeds(config), tuner=by_name)
    losses = {
        who: np.array([each["losses"] for each in select(runs, tuner=name)])
        for name, who in by_name.items()
    }
    rows = [
        [who.label, *(f"{loss:.4f}" for loss in np.median(found, axis=0))]
        for who, found in losses.items()
    ]
    for who in ours:
        wins = np.count_nonzero(losses[who] < losses[_RIVAL], axis=0)
        label = f"seeds in which {who.label} is better"
        rows.append([label, *(f"{count} of {config.seeds}" for count in wins)])
    header = ["median validation loss", *(f"after {limit:g} s" for limit in limits)]
    return Report({"training": Table("The best complete run by each time.", header, rows)})
