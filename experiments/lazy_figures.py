"""The lazy GP paper's illustrations, Figs. 2 to 4, drawn from the pure functions."""

from __future__ import annotations

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.report import Report, Table, panels
from experiments.session import Run, Session
from lazygp_jax import acquisition, gp
from lazygp_jax.objectives.functions import levy

_EDGE = 10.0
_SAME_PEAK = 0.05


def _condition(config: ConfigDict, seed: int) -> tuple[gp.State, np.ndarray, Run]:
    """The paper's GP (Matérn-5/2, ρ = 1) of Levy, which we minimise and draw negated."""
    x = np.random.default_rng(seed).uniform(-_EDGE, _EDGE, (config.n_points, 1))
    y, grid = levy(x), np.linspace(-_EDGE, _EDGE, config.resolution)[:, None]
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
            moments = gp.predict(state, x)
            return acquisition.log_expected_improvement(*moments, state.y.min(), margin)

        @jax.jit
        def climb(key: jax.Array) -> tuple:
            domain, starts = acquisition.box(-_EDGE, _EDGE), config.n_starts
            return acquisition.maximize(key, score, domain, n_candidates=starts, n_starts=starts)

        x, scores, is_peak = map(np.asarray, climb(jax.random.key(seed)))
        peaks: list[tuple[float, float]] = []
        for place, height in zip(x[is_peak, 0], np.exp(scores[is_peak]), strict=True):
            if all(abs(place - other) > _SAME_PEAK for other, _ in peaks):
                peaks.append((place, height))
        return run | {"ei": np.exp(score(grid)), "peaks": peaks}

    (run,) = session.map(compute, seed=[config.seed])
    figure, (top, *below) = panels(3, sharex=True)
    _draw_posterior(top, run)
    top.legend(fontsize=8, ncols=2)
    peaks = np.array(run["peaks"])
    titles = {"One suggestion: the maximum": peaks[:1], "A batch: the local maxima": peaks}
    for axes, (title, chosen) in zip(below, titles.items(), strict=True):
        axes.plot(run["grid"], run["ei"], color="C2")
        axes.plot(*chosen.T, "v", color="C3")
        axes.set(title=title, ylabel="expected improvement")
    below[-1].set(xlabel="x")

    ei = np.pad(run["ei"], 1, constant_values=-1)
    on_grid = np.array(run["grid"])[(ei[1:-1] > ei[:-2]) & (ei[1:-1] > ei[2:])]
    found = np.abs(on_grid[:, None] - peaks[:, 0]).min(axis=1) < _SAME_PEAK
    table = Table(
        "Local maxima of expected improvement.",
        ["on the grid", "of those, found by the maximiser", "found in all"],
        [[len(on_grid), int(found.sum()), len(peaks)]],
    )
    return Report({"maxima": table}, {"fig3": figure})


def surface(config: ConfigDict, session: Session) -> Report:
    def compute(resolution: int) -> Run:
        side = np.linspace(-_EDGE, _EDGE, resolution)
        return {"side": side, "height": -levy(np.stack(np.meshgrid(side, side), axis=-1))}

    (run,) = session.map(compute, resolution=[config.resolution])
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.add_subplot(projection="3d")
    x1, x2, height = *np.meshgrid(run["side"], run["side"]), np.array(run["height"])
    axes.plot_surface(x1, x2, height, cmap="viridis", rstride=1, cstride=1, antialiased=False)
    axes.set(xlabel="x₁", ylabel="x₂", zlabel="−f(x)", title="The negative Levy function")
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
