"""Regret against compute, for tuners that hear of each step and may stop or pause a run."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import lazygp_jax as lgp
from experiments.benchmarks import curve_tuners, runs
from experiments.benchmarks.regret import geometric_mean
from experiments.harness import peers
from experiments.harness.tables import markdown
from experiments.tasks import stepwise as stepwise_tasks
from experiments.tasks.stepwise import Task

CHECKPOINTS = (5, 10, 20, 40)  # in median full runs
PEERS = {
    "live": ("random_halving", "tpe_halving", "tpe_hyperband", "tpe_median"),
    "costs": ("random_halving", "tpe_halving", "tpe_hyperband"),
    "shapes": (),
}
OURS: dict[str, dict[str, Any]] = {
    "ours, resumable": {"resumable": True},
    "ours": {},
    "ours, no stopping": {"stopping": "none"},
}
_SHARES = 20  # a peer sees a run of any length as this many steps, as a careful user would arrange

Outcome = dict[str, Any]


class _Ours:
    def __init__(self, task: Task, seed: int, **options: Any) -> None:
        self.study = lgp.Study(
            task.space, direction="minimize", seed=seed, max_steps=task.max_steps, **options
        )

    def ask(self) -> tuple[Any, dict[str, Any]]:
        return (trial := self.study.ask()), trial.params

    def report(self, trial: Any, step: lgp.Step) -> bool:
        if not math.isfinite(step.value):  # these tasks know that such a run has diverged
            self.study.tell(trial, step.value)
            return True
        return self.study.report(trial, step.step, step.value, total=step.total, cost=step.cost)

    def finish(self, trial: Any, step: lgp.Step) -> None:
        if not self.report(trial, step):
            self.study.tell(trial)


class _Peer:
    def __init__(self, task: Task, seed: int, name: str) -> None:
        self._length = task.max_steps if task.full_cost == task.max_steps else _SHARES
        self._tuner = curve_tuners.make(name, task.space, seed, self._length)
        self.ask = self._tuner.ask

    def finish(self, trial: Any, step: lgp.Step) -> None:
        self._tuner.tell(trial, step.value)

    def report(self, trial: Any, step: lgp.Step) -> bool:
        if not math.isfinite(step.value):
            self.finish(trial, step)
            return True
        before, now = (k * self._length // (step.total or 1) for k in (step.step - 1, step.step))
        return any(self._tuner.report(trial, k, step.value) for k in range(before + 1, now + 1))


def simulate(tuner: Any, task: Task, seed: int, budget: int) -> Outcome:
    """The best finished run's loss after each full run's worth of compute. No tuner is told the
    budget, so each figure is that of a study which was cut off there."""
    train, spent = task.trainer(seed), 0.0
    started: dict[Any, list] = {}  # each trial's run, and its cost so far
    best: tuple[float, Any] = (math.inf, None)
    picks: list[tuple[float, Any]] = []
    while len(picks) < budget:
        trial, params = tuner.ask()
        run = started[trial] = started.get(trial) or [train(params), 0.0]
        for step in run[0]:
            spent, run[1] = spent + step.cost - run[1], step.cost
            picks += [best] * (math.ceil(spent / task.full_cost - 1e-9) - 1 - len(picks))
            if step.step == step.total:
                tuner.finish(trial, step)
                best = (step.value, params) if step.value < best[0] else best
            elif tuner.report(trial, step):
                break
    outcome = {"losses": [float(f"{loss:.6g}") for loss, _ in picks[:budget]]}
    if task.retrained:
        chosen = {n: picks[n - 1] for n in CHECKPOINTS if n <= budget}
        again = {
            loss: task.retrained(params) for loss, params in dict(chosen.values()).items() if params
        }
        outcome["retrained"] = [again.get(loss, math.inf) for loss, _ in chosen.values()]
    return outcome


@functools.cache
def _known(kind: str, name: str, data_dir: Path | None) -> tuple[str, str]:
    """By its first steps, in which a live job has not yet magnified any rounding."""
    task = stepwise_tasks.load(kind, name, data_dir)
    train, budget = task.trainer(0), (task.max_steps, f"{task.full_cost:.3g}", CHECKPOINTS)
    return name, peers.fingerprint(task.space, lambda params: next(train(params)).value, budget)


def run(
    kind: str, who: str, name: str, seed: int, data_dir: Path | None, **options: Any
) -> Outcome:
    def once() -> Outcome:
        task, own = stepwise_tasks.load(kind, name, data_dir), runs.task_seed(name, seed)
        tuner = _Ours(task, own, **OURS[who] | options) if who in OURS else _Peer(task, own, who)
        return simulate(tuner, task, own, 20 if kind == "shapes" else CHECKPOINTS[-1])

    return (
        once() if who in OURS else peers.kept(kind, who, _known(kind, name, data_dir), seed, once)
    )


def regrets(
    kind: str, name: str, outcomes: Mapping[str, list[Outcome]], data_dir: Path | None, of: str
) -> dict[str, np.ndarray]:
    """By tuner, [seed, budget]. The best known is that of any of these runs, or of the sweep."""
    losses = {who: np.array([each[of] for each in found]) for who, found in outcomes.items()}
    losses = {who: np.where(np.isnan(each), np.inf, each) for who, each in losses.items()}
    best, median = 0.0, 1.0
    if kind != "shapes":

        def landmarks() -> list[float]:
            finals = stepwise_tasks.random_finals(kind, name, data_dir)
            return [min(finals), float(np.median([f for f in finals if f < math.inf]))]

        best, median = peers.kept(kind, "random", _known(kind, name, data_dir), 0, landmarks)
        best = min(best if of == "losses" else math.inf, *(each.min() for each in losses.values()))
    return {who: np.clip((each - best) / (median - best), 0.01, 1) for who, each in losses.items()}


def table(
    kind: str, tasks: str, seeds: Sequence[int], data_dir: Path | None, **options: Any
) -> str:
    names = stepwise_tasks.NAMES[kind][tasks]
    tuners = [who for who in OURS if kind == "shapes" or "no stopping" not in who] + [*PEERS[kind]]
    found: dict[str, dict[str, list[Outcome]]] = {
        name: {who: [run(kind, who, name, s, data_dir, **options) for s in seeds] for who in tuners}
        for name in names
    }

    def scores(of: str) -> dict[str, np.ndarray]:
        each = [regrets(kind, name, found[name], data_dir, of) for name in names]
        return {who: geometric_mean(np.array([r[who] for r in each]), axis=1) for who in tuners}

    by_task = scores("losses")
    if kind == "shapes":
        columns = [(who, n) for who in tuners for n in (10, 20)]
        rows = [
            [name, *(by_task[who][i, n - 1] for who, n in columns)] for i, name in enumerate(names)
        ]
        return markdown(["shape", *(f"{who}, after {n}" for who, n in columns)], rows)
    header = ["", *(f"after {n}" for n in CHECKPOINTS)]
    cells = {who: geometric_mean(by_task[who], axis=0)[np.array(CHECKPOINTS) - 1] for who in tuners}
    if kind == "live":
        header += [f"on fresh seeds, after {n}" for n in CHECKPOINTS]
        again = scores("retrained")
        cells = {who: np.append(cells[who], geometric_mean(again[who], axis=0)) for who in tuners}
    rows = [[curve_tuners.LABELS.get(who, who), *cells[who]] for who in tuners]
    return markdown(header, rows) + "\n\n" + _needed(by_task)


def _needed(by_task: Mapping[str, np.ndarray]) -> str:
    """The full runs' worth of steps after which each peer has reached our regret."""
    scores = {who: geometric_mean(found, axis=0) for who, found in by_task.items()}
    goals = [(who, n) for who in reversed(OURS) if who in scores for n in CHECKPOINTS[:3]]
    rows = []
    for peer in [who for who in scores if who not in OURS]:
        reached = [np.flatnonzero(scores[peer] <= scores[who][n - 1]) for who, n in goals]
        needed = [str(r[0] + 1) if len(r) else f"over {CHECKPOINTS[-1]}" for r in reached]
        rows.append([curve_tuners.LABELS[peer], *needed])
    return markdown(["to match", *(f"{who}, after {n}" for who, n in goals)], rows)


def _held(task: Task, seed: int, n_trials: int = 40) -> Iterator[float]:
    """For each run, the share of its forecasts that held its final value. A stopped run is
    finished all the same, unknown to the study."""
    tuner, train = _Ours(task, seed), task.trainer(seed)
    for _ in range(n_trials):
        trial, params = tuner.ask()
        steps, forecasts = list(train(params)), []
        for step in steps[:-1]:
            is_over = tuner.report(trial, step)
            if found := tuner.study.forecast(trial):
                forecasts.append(found)
            if is_over:
                break
        else:
            tuner.finish(trial, steps[-1])
        if forecasts and math.isfinite(final := steps[-1].value):
            yield float(np.mean([each.lower <= final <= each.upper for each in forecasts]))


def coverage(tasks: str, seeds: Sequence[int], data_dir: Path | None) -> str:
    rows = []
    for name in stepwise_tasks.NAMES["live"][tasks]:
        task = stepwise_tasks.load("live", name, data_dir)
        held = [share for seed in seeds for share in _held(task, runs.task_seed(name, seed))]
        rows.append([name, str(len(held)), f"{np.mean(held):.0%}"])
    return markdown(["job", "runs", "within the 95% interval"], rows)
