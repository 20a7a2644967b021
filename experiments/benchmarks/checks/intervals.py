"""Whether what a study says of its answer holds: its intervals, and its summary."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.harness import comparison
from experiments.harness.report import Report, Table, select
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Params
from experiments.tasks import live_jobs, lookup

_DIMENSIONS = 3
_NOISES: dict[str, Callable[[np.random.Generator], float]] = {
    "Gaussian": lambda rng: rng.normal(),
    "Student's t, 3 degrees of freedom": lambda rng: rng.standard_t(3),
}
# Ranges of powers of ten.
_WIDTHS = (-1, 0.5)
_NOISE_LEVELS = (-2, -0.7)
_RANGE_COLUMN = 3  # in the summary's table of parameters


def _noisy_bowl(noise: str, seed: int, n_trials: int) -> Run:
    """A bowl with a centre, widths and a noise level of its own. Every other study repeats."""
    rng = np.random.default_rng(seed)
    centre = rng.random(_DIMENSIONS)
    widths = 10 ** rng.uniform(*_WIDTHS, _DIMENSIONS)
    level = 10 ** rng.uniform(*_NOISE_LEVELS)

    def truth(params: Params) -> float:
        return float(widths @ (lookup.point(params) - centre) ** 2)

    def job(params: Params) -> float:
        return truth(params) + level * _NOISES[noise](rng)

    space = lookup.cube(_DIMENSIONS)
    study = lgp.Study(space, direction="minimize", seed=seed, repeats=seed % 2 == 0)
    study.optimize(job, n_trials, progress=False)
    answers = study.recommend(), study.confirm(job, progress=False)
    return {
        "held": [each.lower <= truth(each.params) <= each.upper for each in answers],
        "errors": [(each.median - truth(each.params)) / level for each in answers],
    }


def coverage(config: ConfigDict, session: Session) -> Report:
    run = functools.partial(_noisy_bowl, n_trials=config.n_trials)
    runs = session.map(run, noise=_NOISES, seed=comparison.seeds(config))
    rows = []
    for noise in _NOISES:
        own = select(runs, noise=noise)
        held = [f"{share:.0%}" for share in np.mean([each["held"] for each in own], axis=0)]
        errors = [f"{error:+.2f}" for error in np.median([each["errors"] for each in own], axis=0)]
        rows.append([noise, *held, *errors])
    header = ["noise", "recommend holds", "confirm holds", "recommend's median error", "confirm's"]
    caption = f"95% intervals that held, and errors in units of the noise. Seeds: {config.seeds}."
    return Report({"intervals": Table(caption, header, rows)})


def summary(config: ConfigDict, session: Session) -> Report:
    """The summary of a live job's study, and its claims against runs on fresh seeds."""
    job = live_jobs.load("digits", session.require_folder(live_jobs.FOLDERS["digits"]))

    def tune(n_trials: int) -> Run:
        study = lgp.Study(job.space, direction="minimize", seed=0, repeats=True)
        study.optimize(lambda p: job.final_loss(p, lgp.current().seed), n_trials, progress=False)
        return {"page": study.summary(), "chosen": study.recommend().params}

    def mean(params: Params) -> float:
        return float(np.mean([job.final_loss(params, seed) for seed in range(config.fresh_seeds)]))

    def at_ends(parameter: str) -> Run:
        lines = tuned["page"].splitlines()
        row = next(line for line in lines if line.startswith(f"| {parameter} |"))
        ends = [float(end) for end in row.split(" | ")[_RANGE_COLUMN].split(" to ")]
        return {"means": [mean(tuned["chosen"] | {parameter: end}) for end in (ends[0], ends[-1])]}

    (tuned,) = session.map(tune, n_trials=[config.n_trials])
    (truth,) = session.map(lambda at: {"mean": mean(tuned[at])}, at=["chosen"])
    rows = [
        [run["parameter"], *(f"{each - truth['mean']:+.4f}" for each in run["means"])]
        for run in session.map(at_ends, parameter=job.space)
    ]
    header = ["parameter", "worse at its low end", "at its high end"]
    table = Table("The ranges that the summary calls as good.", header, rows)
    check = f"On {config.fresh_seeds} fresh seeds, the pick's mean is {truth['mean']:.4f}."
    return Report({"ranges": table}, notes=[tuned["page"], check])
