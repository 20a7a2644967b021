"""Whether the summary is right when it says that more trials would pay, or would not."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.harness import comparison
from experiments.harness.report import Report, Table
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Params
from experiments.tasks import curves

_CLAIM = re.compile(r"More trials (.+?) pay: .* chance of (\d+)% .* by more than (\S+?)\.(?:\s|$)")
_VERDICTS = ("are unlikely to", "may", "are likely to")


def _claims(task: curves.Task, seed: int, budgets: tuple[int, ...]) -> list[Run]:
    """What the summary says after so many full runs' worth of epochs, beside the truth."""
    trainer = task.new_trainer()

    def train(params: Params) -> Iterator[float]:
        yield from trainer(params).tolist()

    study = lgp.Study(task.space, direction="minimize", max_steps=curves.EPOCHS, seed=seed)
    claims = []
    for budget in budgets:
        study.optimize(train, total_steps=budget * curves.EPOCHS, progress=False)
        found = _CLAIM.search(study.summary())
        if not found:  # it is too soon to say
            continue
        verdict, percent, margin = found.groups()
        run = study.recommend().trial
        assert run is not None and run.value is not None
        is_true = run.value - task.best > float(margin)
        claims.append({"verdict": verdict, "chance": int(percent) / 100, "is_true": is_true})
    return claims


def calibration(config: ConfigDict, session: Session) -> Report:
    data_dir = session.require_folder("hpo")

    def study(task: str, seed: int) -> Run:
        return {"claims": _claims(curves.load(task, data_dir), seed, config.budgets)}

    runs = session.map(
        study, task=comparison.tasks(config, curves.TASKS), seed=comparison.seeds(config)
    )
    claims = [claim for run in runs for claim in run["claims"]]
    rows = []
    for verdict in _VERDICTS:
        own = [(c["chance"], c["is_true"]) for c in claims if c["verdict"] == verdict]
        if own:
            shares = (f"{share:.0%}" for share in np.mean(own, axis=0))
            rows.append([f"{verdict} pay", str(len(own)), *shares])
    header = ["more trials", "summaries", "mean chance given", "better params did exist"]
    brier = np.mean([(claim["chance"] - claim["is_true"]) ** 2 for claim in claims])
    note = f"The Brier score is {brier:.2f}. Always saying 50% scores 0.25, and less is better."
    table = Table(f"The summary's verdicts. Seeds: {config.seeds}.", header, rows)
    return Report({"verdicts": table}, notes=[note])
