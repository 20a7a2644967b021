"""Tables of regret, with a row for each way to tune."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.harness.report import Table, panels, select
from experiments.harness.scores import geometric_mean, relative_regret
from experiments.harness.session import Run

Losses = Mapping[str, Mapping[int, Sequence[float]]]  # the picks' losses: [task][budget][seed]
Landmarks = Mapping[str, Sequence[float]]  # each task's best and median loss


def of_studies(runs: Sequence[Run], names: Sequence[str], budgets: Sequence[int]) -> Losses:
    return {
        name: {n: [run["loss"] for run in select(runs, task=name, budget=n)] for n in budgets}
        for name in names
    }


def tables(rows: Mapping[str, Losses], landmarks: Landmarks, caption: str) -> dict[str, Table]:
    """Over all the tasks, and for each."""
    budgets = sorted({n for row in rows.values() for found in row.values() for n in found})

    def score(row: Losses, names: Sequence[str], budget: int) -> Any:
        if budget not in row[names[0]]:
            return ""
        regrets = (relative_regret(np.array(row[name][budget]), *landmarks[name]) for name in names)
        return float(geometric_mean([geometric_mean(each) for each in regrets]))

    overall = [
        [label, *(score(row, [*landmarks], n) for n in budgets)] for label, row in rows.items()
    ]
    by_task = [
        [
            name,
            label,
            len(next(iter(row[name].values()))),
            *(score(row, [name], n) for n in budgets),
        ]
        for name in landmarks
        for label, row in rows.items()
    ]
    header = [str(n) for n in budgets]
    return {
        "regret": Table.rounded(caption, ["", *header], overall),
        "by_task": Table.rounded("For each task.", ["task", "", "seeds", *header], by_task),
    }


def figure(regret: Table) -> Figure:
    """Of the overall table, whose last row is ours."""
    drawing, [axes] = panels()
    budgets = [int(name) for name in regret.header[1:]]
    for row in regret.rows:
        points = [(n, float(cell)) for n, cell in zip(budgets, row[1:], strict=True) if cell]
        style = {"color": "black", "linewidth": 2.5} if row is regret.rows[-1] else {}
        axes.loglog(*zip(*points, strict=True), "o-", label=row[0], **style)
    axes.set_xticks(budgets, map(str, budgets))
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.set(xlabel="compute, in full-size runs", ylabel="regret at full size")
    axes.legend(fontsize=8)
    return drawing
