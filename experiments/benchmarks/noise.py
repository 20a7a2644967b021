"""Tuning on noisy jobs: real reinforcement-learning sweeps, and the honesty of our intervals."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import lazygp_jax as lgp
from experiments.benchmarks import runs
from experiments.benchmarks.regret import geometric_mean
from experiments.harness import peers, tuners
from experiments.harness.tables import markdown
from experiments.tasks.stepwise import sweeps

TASKS = {
    "development": ["atari_qbert", "brax_ant", "cc_pendulum", "cc_acrobot"],
    "held_out": [
        "atari_battle_zone",
        "atari_double_dunk",
        "brax_hopper",
        "brax_humanoid",
        "cc_continuous_mountain_car",
        "cc_mountain_car",
        "minigrid_door_key",
        "minigrid_four_rooms",
    ],
}
BUDGETS = (30, 100)
PEERS = {
    "TPE": ("optuna_tpe", 0.0),
    "TPE with reruns": ("optuna_tpe", 0.3),
    "random with reruns": ("random", 0.3),
}
OURS = {"ours, repeats=True": {"repeats": True}, "ours": {}}


@functools.cache
def _load(name: str, data_dir: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Points scaled by their ranks, and their final losses [point, seed], clipped."""
    from scipy.stats import rankdata

    table = np.load(sweeps(data_dir) / "arlbench_ppo.npz")
    x, losses = table[f"{name}__X"], -table[f"{name}__returns"][..., -1].astype(float)
    worst = np.nanquantile(losses, 0.95)
    return (rankdata(x, axis=0) - 0.5) / len(x), np.fmin(losses, worst)


class _Job:
    """A point gets the nearest configuration's result, on a seed that it has not had yet."""

    def __init__(self, name: str, seed: int, data_dir: Path | None) -> None:
        self._x, losses = _load(name, data_dir)
        self._losses = np.random.default_rng(seed).permuted(losses, axis=1)
        self._used = np.zeros(len(losses), int)
        self.space = {f"x{i}": lgp.Float(0, 1) for i in range(self._x.shape[1])}

    def _nearest(self, params: dict[str, float]) -> int:
        return int(((self._x - [*params.values()]) ** 2).sum(1).argmin())

    def __call__(self, params: dict[str, float]) -> float:
        self._used[i := self._nearest(params)] += 1
        return float(self._losses[i, self._used[i] % self._losses.shape[1]])

    def regret(self, params: dict[str, float]) -> float:
        means = self._losses.mean(1)
        gap = (means[self._nearest(params)] - means.min()) / (np.median(means) - means.min())
        return float(np.clip(gap, 0.01, 1))


def _peer(job: _Job, sampler: str, share: float, budget: int, seed: int) -> float:
    """The last `share` of the budget goes to halving over further seeds of the leaders."""
    tuner, left, found = tuners.make(sampler, job.space, seed), round(share * budget), []
    for _ in range(budget - left):
        handle, params = tuner.ask()
        found.append((params, [job(params)]))
        tuner.tell(handle, found[-1][1][0])
    size = 2 ** int(math.log2(left / 2)) if left else 1
    for rounds in range(int(math.log2(size)), 0, -1):
        found = sorted(found, key=lambda each: np.mean(each[1]))[: 2**rounds]
        for params, results in found * (left // rounds // len(found) or 1):
            results.append(job(params))
            left -= 1
    return job.regret(min(found, key=lambda each: np.mean(each[1]))[0])


def regrets(who: str, name: str, seed: int, data_dir: Path | None) -> list[float]:
    own = runs.task_seed(name, seed)
    if who in PEERS:
        job = _Job(name, 0, data_dir)
        return peers.kept(
            "noise",
            who,
            (name, peers.fingerprint(job.space, job, BUDGETS)),
            seed,
            lambda: [_peer(_Job(name, own, data_dir), *PEERS[who], n, own) for n in BUDGETS],
        )
    job, found = _Job(name, own, data_dir), []
    options: dict[str, Any] = OURS[who]
    study = lgp.Study(job.space, direction="minimize", seed=own, **options)
    for budget in BUDGETS:
        study.optimize(job, total_trials=budget, progress=False)
        found.append(job.regret(study.recommend().params))
    return found


def table(tasks: str, seeds: Sequence[int], data_dir: Path | None) -> str:
    rows = []
    for who in (*OURS, *PEERS):
        found = [regrets(who, name, seed, data_dir) for name in TASKS[tasks] for seed in seeds]
        rows.append([who, *geometric_mean(np.array(found), axis=0)])
    return markdown(["", *(f"after {n}" for n in BUDGETS)], rows)


_SPACE = {f"x{i}": lgp.Float(0, 1) for i in range(3)}
_NOISES: dict[str, Callable[[np.random.Generator], float]] = {
    "Gaussian": lambda rng: rng.normal(),
    "Student's t, 3 degrees of freedom": lambda rng: rng.standard_t(3),
}


def _one_study(seed: int, noise: Callable[[np.random.Generator], float]) -> list[float]:
    """A bowl with a centre, widths and a noise level of its own. Every other study repeats."""
    rng = np.random.default_rng(seed)
    centre, widths, level = (
        rng.random(3),
        10 ** rng.uniform(-1, 0.5, 3),
        10 ** rng.uniform(-2, -0.7),
    )

    def truth(params: dict[str, float]) -> float:
        return float(widths @ ([*params.values()] - centre) ** 2)

    def job(params: dict[str, float]) -> float:
        return truth(params) + level * noise(rng)

    study = lgp.Study(_SPACE, direction="minimize", seed=seed, repeats=seed % 2 == 0)
    study.optimize(job, 30, progress=False)
    answers = study.recommend(), study.confirm(job, progress=False)
    errors = [(each.median - truth(each.params)) / level for each in answers]
    return [each.lower <= truth(each.params) <= each.upper for each in answers] + errors


def intervals(seeds: Sequence[int]) -> str:
    rows = []
    for name, noise in _NOISES.items():
        found = np.array([_one_study(seed, noise) for seed in seeds])
        held, errors = found[:, :2].mean(0), np.median(found[:, 2:], axis=0)
        rows.append([name, *(f"{each:.0%}" for each in held), *(f"{each:+.2f}" for each in errors)])
    header = ["recommend holds", "confirm holds", "recommend's median error", "confirm's"]
    return markdown(["noise", *header], rows)


def checked_summary(data_dir: Path | None, fresh: int = 50) -> str:
    """The summary of a live job's study, and its claims against runs on fresh seeds."""
    from experiments.tasks import live_jobs

    job = live_jobs.load("digits", data_dir)

    def final(params: dict[str, float], seed: int | None = None) -> float:
        return float([*job.train(params, lgp.current().seed if seed is None else seed)][-1])

    def mean(params: dict[str, float]) -> float:
        return float(np.mean([final(params, seed) for seed in range(fresh)]))

    study = lgp.Study(job.space, direction="minimize", seed=0, repeats=True)
    study.optimize(final, 80, progress=False)
    page, chosen = study.summary(), study.recommend().params
    truth, rows = mean(chosen), []
    for name in job.space:
        line = next(line for line in page.splitlines() if line.startswith(f"| {name} |"))
        ends = [float(end) for end in line.split(" | ")[3].split(" to ")]
        rows.append([name, *(f"{mean(chosen | {name: ends[i]}) - truth:+.4f}" for i in (0, -1))])
    table = markdown(["parameter", "worse at its low end", "at its high end"], rows)
    return f"{page}\n\nOn {fresh} fresh seeds, their mean is {truth:.4f}.\n\n{table}"
