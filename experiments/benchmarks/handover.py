"""Whether sharing trials with the trust region costs anything, against the exact GP alone."""

from __future__ import annotations

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks import bbob, curves
from experiments.harness import comparison, tuners
from experiments.harness.report import Report, Table
from experiments.harness.scores import geometric_mean
from experiments.harness.session import Session
from experiments.harness.tuners import Entry
from experiments.harness.usage import UsageError
from experiments.tasks import curves as curve_tasks

_CHECKPOINTS = (200, 300)
_EXACT = Entry("lazygp_exact", "ours, exact", {"surrogate": "exact"})
_GROUPS = {"bbob": bbob.TASKS["all"], "tables": curve_tasks.TASKS["held_out"]}


def ratios(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, _GROUPS)

    def play(who: Entry, name: str, seed: int) -> list[float]:
        if name in _GROUPS["bbob"]:
            return bbob.regrets(who, name, seed, _CHECKPOINTS)
        data_dir = session.require_folder("hpo")
        found = curves.by_whole_runs(who, name, seed, data_dir, _CHECKPOINTS[-1])
        return [found[n - 1] for n in _CHECKPOINTS]

    results = comparison.compare(config, session, names, play, ours=(tuners.DEFAULT, _EXACT))
    exact = next((who for who in results if who.name == _EXACT.name), None)
    if exact is None:
        raise UsageError(f"Keep {_EXACT.name} in --config.tuners: each cell is a ratio to it.")
    others = [who for who in results if who is not exact]
    rows = []
    for group, members in _GROUPS.items():
        is_member = np.isin(names, members)
        for who in others if is_member.any() else ():
            shares = np.divide(results[who], results[exact])[is_member]
            rows.append([group, who.label, *geometric_mean(shares, axis=(0, 1))])
    header = ["tasks", "tuner", *(f"after {n}" for n in _CHECKPOINTS)]
    caption = comparison.caption(config, f"Regret as a ratio to that of {exact.label}.")
    return Report({"regret": Table.rounded(caption, header, rows)})
