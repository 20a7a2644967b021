"""The time of a step on Levy-5, beside the peers. Every measurement has a fresh process."""

from __future__ import annotations

import functools
import importlib.util
import multiprocessing
import resource
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from benchmarks import tuners
from benchmarks.tables import figure, markdown
from benchmarks.timing import seconds, timed
from lazygp_jax import Study, Trial
from lazygp_jax.objectives.functions import FUNCTIONS
from lazygp_jax.space.encoding import Space

LEVY = FUNCTIONS["levy5"]
APPEND_SIZE = 4096
ROUNDS = 3  # a shared machine's speed drifts, so tuners take turns and the median counts


class Steps(NamedTuple):
    steps: int
    mean: float  # seconds, like the next two; compiling is left out of the first two
    worst: float
    compiling: float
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


def _watch_compiling() -> Callable[[], float]:
    """Returns a function that gives the seconds spent tracing and compiling since its last call."""
    import jax

    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if "/compile/" in event:
            spans.append((start_time, end_time))

    def drain() -> float:
        total = reached = 0.0
        for start, end in sorted(spans):  # traces nest
            total, reached = total + max(end - max(start, reached), 0), max(reached, end)
        spans.clear()
        return total

    jax.monitoring.register_event_time_span_listener(note)
    return drain


def time_steps(name: str, n: int) -> Steps:
    """Steps from n trials on, after one that is not counted: it imports and fits from scratch."""
    ours = name.startswith("lazygp")
    compiling = _watch_compiling() if ours else float
    # Ours covers a whole refit cycle. A peer refits at every step, so a few steps are enough.
    count = max(100, n // 10 + 1) if ours else 30 if name == "optuna_tpe" or n <= 100 else 6
    tuner = _with_history(name, n - 1)
    _step(tuner)
    compiled, times = compiling(), []
    for _ in range(count):
        elapsed, extra = seconds(_step, tuner), compiling()
        times.append(elapsed - extra)
        compiled += extra
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return Steps(count, float(np.mean(times)), max(times), compiled, peak_gb)


def time_batch() -> float:
    """ask(20) at n = 1,000, as the mean of five rounds with their tells, once compiled."""

    def ask_batch(study: Study) -> list[Trial]:
        return study.ask(20)

    times: list[float] = []
    for seed in (0, 1):
        tuner, times = _with_history("lazygp", 980, seed), []
        assert isinstance(tuner, tuners.Ours)
        for _ in range(6):
            trials, elapsed = timed(ask_batch, tuner.study)
            times.append(elapsed)
            for trial in trials:
                tuner.study.tell(trial, LEVY(trial.params))
    return float(np.mean(times[1:]))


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


def whole_study(name: str) -> None:
    tuner = tuners.make(name, LEVY.space, 0)
    for _ in range(100):
        _step(tuner)


def _comparisons(
    steps: dict[tuple[str, int], Steps], batch: float | None, appends: np.ndarray
) -> Iterator[list[Any]]:
    for (name, n), ours in steps.items():
        if name.startswith("lazygp") and (peer := steps.get(("optuna_gp", min(n, 1000)))):
            label = f"{name} step at {n:,}, against Optuna GP's at {min(n, 1000):,}"
            yield [label, 1e3 * ours.mean, 1e3 * peer.mean]
    if batch is not None:
        peer = steps["optuna_gp", 1000]
        yield ["ask(20) at 1,000, against one Optuna GP step", 1e3 * batch, 1e3 * peer.mean]
    append, lapack, blas = 1e3 * appends
    yield [f"append at {APPEND_SIZE:,}, against LAPACK's Cholesky", append, lapack]
    yield [f"append at {APPEND_SIZE:,}, against one BLAS triangular solve", append, blas]
    wholes = [
        [seconds(_in_fresh_process, whole_study, name) for name in ("lazygp", "optuna_gp")]
        for _ in range(ROUNDS)
    ]
    yield ["a whole 100-trial process, against Optuna GP's", *(1e3 * np.median(wholes, axis=0))]


def run(sizes: Sequence[int]) -> str:
    peers = ["lazygp_sampler", "optuna_tpe", "optuna_gp"]
    peers += ["botorch"] * bool(importlib.util.find_spec("botorch"))
    cases = [(name, n) for n in sizes if n <= 1000 for name in ["lazygp", *peers]]
    batches = [(time_batch,)] if 1000 in sizes else []
    *small, appends = _medians([*((time_steps, *case) for case in cases), *batches, (time_append,)])
    batch = small.pop() if batches else None
    steps = {case: Steps(int(s[0]), *s[1:]) for case, s in zip(cases, small, strict=True)}
    steps |= {("lazygp", n): _in_fresh_process(time_steps, "lazygp", n) for n in sizes if n > 1000}
    header = ["n", "tuner", "steps", "mean, ms", "worst, ms", "compiling, s", "peak, GB"]
    rows = [
        [f"{n:,}", name, s.steps, 1e3 * s.mean, 1e3 * s.worst, s.compiling or "", s.peak_gb]
        for (name, n), s in steps.items()
    ]
    ratios = [[*row, figure(row[2] / row[1]) + "×"] for row in _comparisons(steps, batch, appends)]
    return (
        markdown(header, rows)
        + "\n\n"
        + markdown(["", "ours, ms", "theirs, ms", "speed-up"], ratios)
    )
