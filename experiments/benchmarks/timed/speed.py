"""The time of a step on Levy-5, beside the peers. Every measurement has a fresh process."""

from __future__ import annotations

import functools
import gc
import multiprocessing
import resource
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.harness import tuners
from experiments.harness.tables import figure, markdown
from experiments.harness.timing import seconds, timed
from lazygp_jax.objectives.functions import FUNCTIONS
from lazygp_jax.space.encoding import Space

LEVY = FUNCTIONS["levy5"]
LABELS = {"lazygp": "ours", "optuna_tpe": "TPE", "optuna_gp": "Optuna GP"}
SIZES = (10, 100, 1000, 10_000, 100_000)
APPEND_SIZE = 4096
ROUNDS = 3  # a shared machine's speed drifts, so tuners take turns and the median counts


class Steps(NamedTuple):
    steps: int
    mean: float  # seconds, like the next
    worst: float
    peak_gb: float


def _in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _medians(jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Each job is a function and its arguments."""
    rounds = [[_in_fresh_process(*job) for job in jobs] for _ in range(ROUNDS)]
    return [np.median(results, axis=0) for results in zip(*rounds, strict=True)]


def _step(tuner: tuners.Tuner) -> None:
    handle, params = tuner.ask()
    tuner.tell(handle, LEVY(params))


def _with_history(name: str, n: int, seed: int = 0) -> tuners.Tuner:
    """A tuner that knows n random trials, the same for every tuner."""
    tuner, space = tuners.make(name, LEVY.space, seed), Space(LEVY.space)
    for params in map(space.from_unit, np.random.default_rng(seed).random((n, len(space)))):
        tuner.add(params, LEVY(params))
    return tuner


def _steps_to_time(name: str, n: int) -> int:
    """Ours covers many refits. A peer refits at every step, so a few steps are enough."""
    if name.startswith("lazygp"):
        return min(max(n // 4, 10), 400)
    return 4 if n >= (10_000 if name == "optuna_tpe" else 1000) else min(max(n // 4, 10), 25)


def time_steps(name: str, n: int) -> Steps:
    """Steps from n trials on, after one that is not counted: it imports and fits from scratch."""
    count, times = _steps_to_time(name, n), []
    for _ in range(1 + name.startswith("lazygp")):  # our first pass compiles
        tuner = _with_history(name, n - 1)
        _step(tuner)
        times = [seconds(_step, tuner) for _ in range(count)]
        del tuner
        gc.collect()
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return Steps(count, float(np.mean(times)), max(times), peak_gb)


def time_append() -> list[float]:
    """Median seconds for our append, LAPACK's factorisation and one BLAS triangular solve."""
    import jax
    import scipy.linalg

    from lazygp_jax import gp

    jax.config.update("jax_enable_x64", True)
    x, kernel, repeats = np.random.default_rng(0).random((APPEND_SIZE, 5)), gp.Kernel(0.5), 31
    state = gp.init(kernel, x, x[:, 0], size=APPEND_SIZE - repeats)
    append, appends = jax.jit(gp.append, donate_argnums=0), []
    for point in x[-repeats:]:
        state, elapsed = timed(lambda *a: jax.block_until_ready(append(*a)), state, point, point[0])
        appends.append(elapsed)
    matrix = np.asfortranarray(gp.covariance(kernel, state.x, state.x) + 1e-6 * np.eye(APPEND_SIZE))
    factorise = functools.partial(
        scipy.linalg.lapack.dpotrf, lower=True, clean=False, overwrite_a=True
    )
    factorisations = []
    for _ in range(5):
        lower = matrix.copy(order="F")
        factorisations.append(seconds(factorise, lower))
    solves = [
        seconds(lambda: scipy.linalg.blas.dtrsv(lower, x[:, 0], lower=1)) for _ in x[:repeats]
    ]
    return [float(np.median(times)) for times in (appends, factorisations, solves)]


def measure(sizes: Sequence[int]) -> dict[tuple[str, int], Steps]:
    """By tuner and n. Optuna's GP takes minutes a step beyond 1,000 trials."""
    cases = [(name, n) for n in sizes for name in LABELS if name != "optuna_gp" or n <= 1000]
    repeated = [(name, n) for name, n in cases if name != "optuna_gp" and n <= 1000]
    medians = dict(zip(repeated, _medians([(time_steps, *c) for c in repeated]), strict=True))
    found = {c: medians[c] if c in medians else _in_fresh_process(time_steps, *c) for c in cases}
    return {case: Steps(int(s[0]), *s[1:]) for case, s in found.items()}


def table(steps: Mapping[tuple[str, int], Steps]) -> str:
    header = ["n", "tuner", "steps", "mean, ms", "against TPE", "worst, ms", "peak, GB"]
    rows = []
    for (name, n), s in steps.items():
        ratio = figure(s.mean / steps["optuna_tpe", n].mean) + "×"
        rows.append(
            [f"{n:,}", LABELS[name], s.steps, 1e3 * s.mean, ratio, 1e3 * s.worst, s.peak_gb]
        )
    return markdown(header, rows)


def plot(steps: Mapping[tuple[str, int], Steps], path: Path) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(9, 3.6), layout="constrained")
    time, memory = picture.subplots(1, 2)
    for (name, label), colour in zip(LABELS.items(), ("C3", "C2", "C0"), strict=True):
        own = {n: found for (who, n), found in steps.items() if who == name}
        time.loglog([*own], [1e3 * s.mean for s in own.values()], "o-", color=colour, label=label)
        memory.semilogx([*own], [s.peak_gb for s in own.values()], "o-", color=colour)
    time.set(xlabel="trials so far", ylabel="mean step, ms")
    memory.set(xlabel="trials so far", ylabel="peak memory, GB", ylim=(0, None))
    time.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=110)


def appends() -> str:
    append, lapack, blas = 1e3 * _medians([(time_append,)])[0]
    rows = [["our append", append], ["LAPACK's Cholesky", lapack], ["a triangular solve", blas]]
    return markdown([f"at {APPEND_SIZE:,} rows", "ms"], rows)
