"""One study that is given a ladder's sizes as scales, and the tables of such studies."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.harness import comparison, tuners
from experiments.harness.report import Table
from experiments.harness.session import Run, Session
from experiments.tasks.scaling.ladder import Ladder, Params

LABEL = "ours, scaled"


class Task(Protocol):
    @property
    def space(self) -> dict[str, Any]: ...

    @property
    def ladder(self) -> Ladder: ...

    def judge(self, params: Params) -> float:
        """The loss at the target."""


def play(
    task: Task, train: Callable[[Params], Iterator[lgp.Step]], total_cost: float, **settings: Any
) -> tuple[lgp.Study, Run]:
    """The finished study, and what is recorded of it."""
    ladder = task.ladder
    runs = [0] * len(ladder.small)

    def counted(params: Params) -> Iterator[lgp.Step]:
        runs[ladder.small.index(ladder.size_of(params))] += 1
        yield from train(params)

    space = task.space | ladder.scales()
    study = tuners.new_study(space, constraints=ladder.constraints(), **settings)
    study.optimize(counted, total_cost=total_cost, progress=False)
    with warnings.catch_warnings(action="ignore"):  # the tables count them, from the notices
        advice = study.recommend()
    loss = task.judge(advice.params)
    return study, {
        "loss": loss,
        "params": dict(advice.params),
        "predicted": [float(advice.lower), float(advice.median), float(advice.upper)],
        "held": bool(advice.lower <= loss <= advice.upper),
        "spent": float(study.cost_used / total_cost),
        "runs": runs,
    }


def studies(
    config: ConfigDict, session: Session, names: Sequence[str], one: Callable[..., Run]
) -> list[Run]:
    """`one(task, budget, seed)` for each."""
    return session.map(one, task=names, budget=config.budgets, seed=comparison.seeds(config))


def share(truths: Sequence[bool]) -> str:
    return f"{np.mean(truths):.0%} of {len(truths)}" if truths else ""


def conduct(runs: Sequence[Run]) -> Mapping[str, Table]:
    """How the studies spent their budgets, and whether their intervals held."""
    groups: dict[tuple[str, int], list[Run]] = {}
    for run in runs:
        groups.setdefault((run["task"], run["budget"]), []).append(run)
    rows = []
    for key, group in groups.items():
        spent = [run["spent"] for run in group]
        counts = np.mean([run["runs"] for run in group], axis=0)
        held = share([run["held"] for run in group])
        by_size = ", ".join(f"{count:.1f}" for count in counts)
        rows.append([*key, f"{np.mean(spent):.3f}", f"{max(spent):.3f}", held, by_size])
    header = ["task", "budget", "cost used", "at most", "interval held", "runs at each size"]
    caption = f'What "{LABEL}" did. The cost used is a share of total_cost.'
    return {"conduct": Table(caption, header, rows)}
