"""The lazy GP paper's illustrations, Figs. 2 to 4, drawn from the pure functions."""

from __future__ import annotations

import jax
import numpy as np
import scipy.signal
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, panels
from experiments.harness.session import Run, Session
from lazygp_jax import acquisition, gp
from lazygp_jax.objectives.functions import levy

_EDGE = 10.0
_SAME_PEAK = 0.1
_LEAST_PEAK = 1e-3


def _condition(config: ConfigDict, seed: int) -> tuple[gp.State, np.ndarray, Run]:
    """The paper's GP (Matérn-5/2, ρ = 1) of Levy, which we minimise and draw negated."""
    x = np.random.default_rng(seed).uniform(-_EDGE, _EDGE, (config.n_points, 1))
    y = levy(x)
    grid = np.linspace(-_EDGE, _EDGE, config.resolution)[:, None]
    state = gp.init(gp.Kernel(1.0, variance=y.var() or 1.0, mean=y.mean()), x, y)
    mean, variance = gp.predict(state, grid)
    curves = {"grid": grid[:, 0], "truth": -levy(grid), "mean": -mean, "deviation": variance**0.5}
    return state, grid, {"x": x[:, 0], "y": -y, **curves}


def _draw_posterior(axes: Axes, run: Run) -> None:
    grid, mean, deviation = (np.array(run[name]) for name in ("grid", "mean", "deviation"))
    axes.fill_between(grid, mean - deviation, mean + deviation, alpha=0.2, label="± 1 deviation")
    axes.plot(grid, mean, "k--", lw=1, label="posterior mean")
    axes.plot(grid, run["truth"], color="0.55", label="−Levy")
    axes.plot(run["x"], run["y"], "ko", ms=4, label="seed points")
    axes.set(ylabel="−f(x)")


def posterior(config: ConfigDict, session: Session) -> Report:
    @jax.enable_x64(True)
    def compute(seed: int) -> Run:
        state, grid, run = _condition(config, seed)
        return run | {"draws": -gp.sample(jax.random.key(seed), state, grid, config.n_draws)}

    (run,) = session.map(compute, seed=[config.seed])
    figure, (axes,) = panels()
    _draw_posterior(axes, run)
    axes.plot(run["grid"], np.transpose(run["draws"]), lw=0.8)
    axes.set(xlabel="x", title=f"The posterior after {config.n_points} points, and draws from it")
    axes.legend(fontsize=8)
    return Report(figures={"fig2": figure})


def local_maxima(config: ConfigDict, session: Session) -> Report:
    @jax.enable_x64(True)
    def compute(seed: int) -> Run:
        state, grid, run = _condition(config, seed)
        margin = config.xi * state.kernel.variance**0.5

        def score(x: jax.Array) -> jax.Array:
            mean, variance = gp.predict(state, x)
            return acquisition.log_expected_improvement(mean, variance, state.y.min() - margin)

        @jax.jit
        def climb(key: jax.Array) -> tuple:
            domain = acquisition.box(-_EDGE, _EDGE)
            starts = config.n_starts
            return acquisition.maximize(key, score, domain, n_candidates=starts, n_starts=starts)

        x, scores, is_peak = jax.device_get(climb(jax.random.key(seed)))[:3]
        return run | {
            "ei": np.exp(score(jax.numpy.asarray(grid))),
            "ends": x[is_peak, 0],
            "top": np.exp(scores[0]),
        }

    (run,) = session.map(compute, seed=[config.seed])
    grid, ei, ends = (np.array(run[name]) for name in ("grid", "ei", "ends"))
    peaks = scipy.signal.find_peaks(np.pad(ei, 1), height=_LEAST_PEAK * ei.max())[0] - 1
    figure, (top, single, batch) = panels(3, sharex=True)
    _draw_posterior(top, run)
    top.legend(fontsize=8, ncols=2)
    for axes, title in (single, "One suggestion: the maximum"), (batch, "A batch: local maxima"):
        axes.plot(grid, ei, color="C2")
        axes.set(title=title, ylabel="expected improvement")
    single.plot(ends[0], run["top"], "v", color="C3")
    batch.plot(grid[peaks], ei[peaks], "v", color="C3", label="on a fine grid")
    batch.plot(ends, np.zeros_like(ends), "k|", ms=10, label="where the maximiser's climbs end")
    batch.set(xlabel="x")
    batch.legend(fontsize=8)

    found = np.abs(grid[peaks, None] - ends).min(axis=1) < _SAME_PEAK
    table = Table(
        f"Local maxima of expected improvement above {_LEAST_PEAK:.1%} of the highest.",
        ["on the grid", "found by the maximiser", "the grid's highest", "the maximiser's"],
        [[len(peaks), int(found.sum()), f"{ei.max():.4f}", f"{run['top']:.4f}"]],
    )
    return Report({"maxima": table}, {"fig3": figure})


def surface(config: ConfigDict, session: Session) -> Report:
    def compute(resolution: int) -> Run:
        side = np.linspace(-_EDGE, _EDGE, resolution)
        return {"side": side, "height": -levy(np.stack(np.meshgrid(side, side), axis=-1))}

    (run,) = session.map(compute, resolution=[config.resolution])
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.add_subplot(projection="3d")
    x1, x2 = np.meshgrid(run["side"], run["side"])
    height = np.array(run["height"])
    axes.plot_surface(x1, x2, height, cmap="viridis", rstride=1, cstride=1, antialiased=False)
    axes.set(xlabel="x₁", ylabel="x₂", zlabel="−f(x)", title="The negative Levy function")
    axes.locator_params(nbins=5)
    top = np.argmax(height)
    table = Table(
        "The maximum.",
        ["source", "at", "value"],
        [
            ["paper", "(1, 1)", 0],
            ["our grid", f"({x1.flat[top]:.3g}, {x2.flat[top]:.3g})", f"{height.flat[top]:.2g}"],
        ],
    )
    return Report({"maximum": table}, {"fig4": figure})
