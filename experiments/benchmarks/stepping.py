"""One study on a task whose runs advance step by step, and may be stopped or paused."""

from __future__ import annotations

import dataclasses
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
    steps: Run
    cost: float = 0.0


def picks(who: Entry, task: Task, seed: int, budget: int) -> list[Pick]:
    """The pick after each full run's worth of compute.

    No tuner is told the budget, so each is that of a study which was cut off there.
    """
    player = StudyPlayer(who, task, seed) if who.is_study else _OtherPlayer(who, task, seed)
    train = task.trainer(seed)
    started: dict[Any, _Started] = {}  # a paused run is asked for again
    spent = 0.0
    best = Pick()
    found: list[Pick] = []
    while len(found) < budget:
        trial, params = player.ask()
        if trial not in started:
            started[trial] = _Started(train(params))
        run = started[trial]
        for step in run.steps:
            assert step.cost is not None
            spent = spent + step.cost - run.cost
            run.cost = step.cost
            budgets_exceeded = math.ceil(spent / task.full_cost - _ROUNDING) - 1
            found += [best] * (budgets_exceeded - len(found))
            if step.step == step.total:
                player.finish(trial, step)
                if step.value < best.loss:
                    best = Pick(step.value, params)
            elif player.report(trial, step):
                break
    return found[:budget]
