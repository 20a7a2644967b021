"""One study on a task whose runs advance step by step, and may be stopped or paused."""

from __future__ import annotations

import dataclasses
import heapq
import math
from typing import Any, NamedTuple

from experiments.harness.tuners import Entry, Ours, Params, Setup
from experiments.tasks.stepwise import Run, Task
from lazygp_jax import Step

_SHARES = 20  # others see a run of any length as this many steps, as a careful user would arrange
_ROUNDING = 1e-9  # a budget that is spent exactly is not yet exceeded


class StudyPlayer:
    """A study hears of each run's length and cost."""

    def __init__(self, who: Entry, task: Task, seed: int) -> None:
        self.study = Ours(Setup(task.space, seed, task.max_steps), **who.settings).study

    def ask(self) -> tuple[Any, Params]:
        trial = self.study.ask()
        return trial, trial.params

    def report(self, trial: Any, step: Step) -> bool:
        if not math.isfinite(step.value):  # these tasks know that such a run has diverged
            self.study.tell(trial, step.value)
            return True
        return self.study.report(trial, step.step, step.value, total=step.total, cost=step.cost)

    def finish(self, trial: Any, step: Step) -> None:
        if not self.report(trial, step):
            self.study.tell(trial)


class _OtherPlayer:
    def __init__(self, who: Entry, task: Task, seed: int) -> None:
        self._length = task.max_steps if task.full_cost == task.max_steps else _SHARES
        self._tuner = who.start(Setup(task.space, seed, self._length))
        self.ask = self._tuner.ask

    def report(self, trial: Any, step: Step) -> bool:
        if not math.isfinite(step.value):
            self.finish(trial, step)
            return True
        total = step.total or 1
        before = (step.step - 1) * self._length // total
        now = step.step * self._length // total
        return any(self._tuner.report(trial, k, step.value) for k in range(before + 1, now + 1))

    def finish(self, trial: Any, step: Step) -> None:
        self._tuner.tell(trial, step.value)


class Pick(NamedTuple):
    """The best finished run so far."""

    loss: float = math.inf
    params: Params | None = None


@dataclasses.dataclass
class _Started:
    params: Params
    steps: Run
    cost: float = 0.0


def picks(who: Entry, task: Task, seed: int, budget: int, workers: int = 1) -> list[Pick]:
    """The pick after each full run's worth of compute, over all workers.

    No tuner is told the budget, so each is that of a study which was cut off there. Workers are
    simulated: a step takes as long as it costs.
    """
    player = StudyPlayer(who, task, seed) if who.is_study else _OtherPlayer(who, task, seed)
    train = task.trainer(seed)
    started: dict[Any, _Started] = {}  # a paused run is asked for again
    under_way: list[tuple[float, int, Any, Step]] = []  # by the time at which the step ends

    def take_a_step(now: float, worker: int, trial: Any) -> None:
        if trial is None:
            trial, params = player.ask()
            if trial not in started:
                started[trial] = _Started(params, train(params))
        step = next(started[trial].steps)
        assert step.cost is not None
        heapq.heappush(under_way, (now + step.cost - started[trial].cost, worker, trial, step))

    for worker in range(workers):
        take_a_step(0.0, worker, None)
    spent = 0.0
    best = Pick()
    found: list[Pick] = []
    while True:
        now, worker, trial, step = heapq.heappop(under_way)
        run = started[trial]
        assert step.cost is not None
        spent = spent + step.cost - run.cost
        run.cost = step.cost
        budgets_exceeded = math.ceil(spent / task.full_cost - _ROUNDING) - 1
        found += [best] * (budgets_exceeded - len(found))
        has_ended = step.step == step.total
        if has_ended:
            player.finish(trial, step)
            if step.value < best.loss:
                best = Pick(step.value, run.params)
        else:
            has_ended = player.report(trial, step)
        if has_ended and len(found) >= budget:
            return found[:budget]
        take_a_step(now, worker, None if has_ended else trial)
