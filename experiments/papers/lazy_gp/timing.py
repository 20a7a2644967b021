"""The lazy GP paper's Fig. 5: the time of a step as the data grows. Run it on an idle machine."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
import scipy.linalg
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, band, panels, select, spread
from experiments.harness.session import Run, Session
from experiments.harness.usage import check_choices
from experiments.papers.lazy_gp.levy import LEVY
from experiments.papers.searching import (
    LAZY_ARMS,
    fill_gaps,
    model_device,
    random_points,
    stopwatch,
)
from lazygp_jax import Study, gp
from lazygp_jax.search.surrogates.factor_cache import FactorCache

_PAPER_SPEED_UP = 162
_PAPER_LENGTHS = (100, 1000)  # its text gives both
_LEAST_STEPS = 6
_REFIT_GROWTH = 10  # the defaults refit when the data has grown by one part in so many
_NEAR = 50  # the time at n is a median over the last n / 50 points
_MS = 1e3
_CHECKED = (
    "An extended factor equals one made from scratch (tests/gp/test_state.py).",
    "The paper's 162 is against the scalar loops of its Algorithm 2, and ours is against LAPACK. "
    "So a smaller ratio here does not contradict it.",
)


def _seconds(work: Callable[[], object]) -> float:
    with stopwatch() as reading:
        jax.block_until_ready(work())
    return reading[0]


@jax.enable_x64(True)
def _factor_times(n_points: int, seed: int) -> Run:
    """Seconds to get the factor for 1, 2, ... points. LAPACK is handed its matrix ready made, while
    the lazy update also computes the kernel's new row, and pays for growing its buffers."""
    x = np.array([LEVY.point(params) for params in random_points(LEVY.space, n_points, seed)])
    kernel = jax.device_get(gp.Kernel().astype(np.float64))
    sizes = range(1, n_points + 1)
    cache = FactorCache(np.dtype(np.float64))
    for _ in range(2):  # the first pass compiles
        lazy = [_seconds(functools.partial(cache.state, kernel, x[:n], None, 1, n)) for n in sizes]
    points = jax.numpy.asarray(x)
    matrix = np.asarray(gp.covariance(kernel, points, points)) + kernel.noise * np.eye(n_points)
    factorise = functools.partial(
        scipy.linalg.cholesky, lower=True, overwrite_a=True, check_finite=False
    )
    copies = (np.array(matrix[:n, :n], order="F") for n in sizes)
    return {"naive": [_seconds(functools.partial(factorise, k)) for k in copies], "lazy": lazy}


def _step_time(session: Session, seed: int, arm: str, n: int) -> Run:
    """The mean seconds to choose a trial, over the steps that end at n results."""
    # The defaults' mean has to span a refit.
    steps = max(_LEAST_STEPS, math.ceil(n / _REFIT_GROWTH) if arm == "default" else 0)
    study = Study(
        LEVY.space, direction="minimize", seed=seed, device=model_device(session), **LAZY_ARMS[arm]
    )
    for params in random_points(LEVY.space, max(n - steps - 1, 1), seed):
        study.add(params, LEVY(params))
    times = []
    for _ in range(steps + 1):
        with stopwatch() as reading:
            trial = study.ask()
        study.tell(trial, LEVY(trial.params))
        times += reading
    return {"seconds": fill_gaps(times[1:]).mean()}  # the first step factorises from nothing


def fig5(config: ConfigDict, session: Session) -> Report:
    check_choices("arm", config.arms, LAZY_ARMS)
    seeds = range(config.seeds)
    sizes = sorted(config.step_sizes)
    factors = session.map(_factor_times, n_points=[config.n_points], seed=seeds)
    steps = session.map(
        functools.partial(_step_time, session), seed=seeds, arm=config.arms, n=sizes
    )

    figure, (left, right) = panels(1, 2)
    naive, lazy = (np.array([run[arm] for run in factors]) for arm in ("naive", "lazy"))
    band(left, np.arange(config.n_points) + 1, _MS * naive, "naive: LAPACK's Cholesky", lw=0.7)
    band(left, np.arange(config.n_points) + 1, _MS * lazy, "lazy: one more row", lw=0.7)
    left.set(title="The factor alone", xlabel="points", ylabel="ms", yscale="log")
    factor_rows = []
    for n in sorted({*(n for n in _PAPER_LENGTHS if n < config.n_points), config.n_points}):
        near = slice(n - math.ceil(n / _NEAR), n)
        at_n = [np.median(times[:, near], axis=1) for times in (naive, lazy)]
        in_all = naive[:, :n].sum(axis=1) / lazy[:, :n].sum(axis=1)
        ratios = [spread(at_n[0] / at_n[1]), spread(in_all)]
        paper = _PAPER_SPEED_UP if n in _PAPER_LENGTHS else ""
        factor_rows.append([n, *(spread(_MS * t) for t in at_n), *ratios, paper])

    ms = {
        arm: _MS * np.reshape([run["seconds"] for run in select(steps, arm=arm)], (len(seeds), -1))
        for arm in config.arms
    }
    for arm, times in ms.items():
        band(right, sizes, times, arm, marker="o")
    right.set(title="The whole step", xlabel="results", ylabel="ms", yscale="log")
    for axes in (left, right):
        axes.legend(fontsize=8)
    tables = {
        "fig5_factor": Table(
            f"Updating the factor. Median (least to most), seeds: {config.seeds}.",
            ["points", "LAPACK, ms", "lazy, ms", "ratio", "ratio of the totals so far", "paper"],
            factor_rows,
        ),
        "fig5_step": Table(
            "Choosing a trial, in ms: fitting, factor and acquisition, compilation aside.",
            ["results", *ms],
            [[n, *(spread(times[:, i]) for times in ms.values())] for i, n in enumerate(sizes)],
        ),
    }
    return Report(tables, {"fig5": figure}, checked=_CHECKED)
