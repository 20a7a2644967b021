"""AccSMBO's Fig. 3: an accurate fit of the gradients loses the trend, and a rough one keeps it.

The paper does not give its curve, so this is a bowl with ripples, the shape that it describes. Its
Algorithm 3 is written out here with any number of kernels, apart from the study's own surrogate.
"""

from __future__ import annotations

import math

import numpy as np
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, panels, select, spread
from experiments.harness.session import Run, Session
from experiments.papers.searching import model_device
from lazygp_jax import Float, Study

WIDTH = 10.0
_CENTRE = 4
_CURVATURE = 0.1
_POINTS_BETWEEN = 200
_FITS = {
    "values": "values only",
    "accurate": "accurate gradients",
    "approximate": "approximate gradients",
    "preset": 'preset="accsmbo"',
}
_CHECKED = (
    "Both fits pass through the values; the accurate one has an unknown for each derivative, and "
    "matches them; the approximate one has fewer unknowns than derivatives. The table shows each.",
)


def _bowl(x: np.ndarray) -> np.ndarray:
    return _CURVATURE * np.sum((x - _CENTRE) ** 2, axis=1)


def rippled(config: ConfigDict, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values [n] and gradients [n, d] at x [n, d]."""
    height = config.ripple_height
    frequency = config.ripple_frequency
    slopes = 2 * _CURVATURE * (x - _CENTRE) + height * frequency * np.cos(frequency * x)
    return _bowl(x) + height * np.sin(frequency * x).sum(axis=1), slopes


def _kernel(power: int, x: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian for power 0, or else a polyharmonic spline: [m, n], and its gradient [md, n]."""
    apart = x[:, :, None] - centres.T
    distance = np.linalg.norm(apart, axis=1, keepdims=True)
    if power:
        value = (distance / WIDTH) ** power
        gradient = power * apart * distance ** (power - 2) / WIDTH**power
    else:
        value = np.exp(-(distance**2))
        gradient = -2 * apart * value
    return value[:, 0], gradient.reshape(-1, len(centres))


def algorithm_3(
    x: np.ndarray, y: np.ndarray, slopes: np.ndarray, unknowns: int, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its gradient at `at`, with so many unknowns besides the Gaussian's n.

    Each further n of them is one more kernel. Fewer than n are cubics at evenly chosen points.
    """
    centres = x[np.linspace(0, len(x) - 1, min(unknowns, len(x))).round().astype(int)]
    powers = [3 + 2 * i for i in range(math.ceil(unknowns / len(x)))]

    def others(z: np.ndarray) -> list[np.ndarray]:
        none = np.empty((len(z), 0)), np.empty((z.size, 0))
        parts = [none, *(_kernel(power, z, centres) for power in powers)]
        return [np.hstack(side) for side in zip(*parts, strict=True)]

    first, by_first = _kernel(0, x, x)
    rest, by_rest = others(x)
    level = y.mean()
    through = by_first @ np.linalg.inv(first)
    alpha = np.linalg.lstsq(by_rest - through @ rest, slopes.ravel() - through @ (y - level))[0]
    beta = np.linalg.solve(first, y - level - rest @ alpha)
    mean, gradient = (
        a @ beta + b @ alpha for a, b in zip(_kernel(0, at, x), others(at), strict=True)
    )
    return level + mean, gradient.reshape(at.shape)


def _root_mean_square(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def gradient_fit(config: ConfigDict, session: Session) -> Report:
    def by_preset(x: np.ndarray, y: np.ndarray, slopes: np.ndarray, at: np.ndarray) -> np.ndarray:
        space = {f"x{i}": Float(0, WIDTH) for i in range(x.shape[1])}
        device = model_device(session)
        study = Study(space, direction="minimize", seed=0, preset="accsmbo", device=device)

        def named(row: np.ndarray) -> dict[str, float]:
            return dict(zip(space, row.tolist(), strict=True))

        for place, value, slope in zip(x, y, slopes, strict=True):
            study.add(named(place), value, grad=named(slope))
        return study.predict([*map(named, at)]).median  # type: ignore[union-attr]

    def run(d: int, fit: str, seed: int) -> Run:
        n = config.n_points * d
        rng = np.random.default_rng(seed)
        strata = np.column_stack([np.arange(n), *(rng.permutation(n) for _ in range(d - 1))])
        x = WIDTH * (strata + rng.random((n, d))) / n
        y, slopes = rippled(config, x)
        ends = x[rng.integers(n, size=(2, _POINTS_BETWEEN))]
        share = rng.random((_POINTS_BETWEEN, 1))
        between = share * ends[0] + (1 - share) * ends[1]
        between = np.linspace(x[0], x[-1], _POINTS_BETWEEN) if d == 1 else between
        at = np.vstack([x, between])
        # Two kernels are the approximate fit, except in one dimension, where they are accurate.
        unknowns = {"values": 0, "accurate": n * d, "approximate": n if d > 1 else n // 2}
        if fit == "preset":
            mean = by_preset(x, y, slopes, at)
            off_slopes = np.nan
        else:
            mean, gradient = algorithm_3(x, y, slopes, unknowns[fit], at)
            off_slopes = _root_mean_square(gradient[:n] - slopes)
        return {
            "x": x[:, 0],
            "y": y,
            "between": between[:, 0],
            "mean": mean[n:],
            "from_trend": _root_mean_square(mean[n:] - _bowl(between)),
            "from_values": _root_mean_square(mean[:n] - y),
            "from_slopes": off_slopes,
        }

    runs = session.map(run, d=config.dimensions, fit=_FITS, seed=range(config.seeds))
    rows = []
    for d in config.dimensions:
        accurate = [run["from_trend"] for run in select(runs, d=d, fit="accurate")]
        for fit, title in _FITS.items():
            trend, values, slopes = np.transpose(
                [
                    [run[f"from_{name}"] for name in ("trend", "values", "slopes")]
                    for run in select(runs, d=d, fit=fit)
                ]
            )
            wins = (
                "" if fit == "accurate" else f"{np.count_nonzero(trend < accurate)} of {len(trend)}"
            )
            gradients = "" if fit == "preset" else f"{np.median(slopes):.2g}"
            rows.append([d, title, spread(trend), wins, f"{values.max():.0e}", gradients])
    header = ["dimensions", "fit", "from the trend", "seeds nearer than the accurate fit"]
    table = Table(
        f"Root mean square distance of the fit. Median (least to most), seeds: {config.seeds}.",
        [*header, "from the values, at most", "from the gradients"],
        rows,
    )
    figure, grid = panels(1, 3, sharey=True)
    line = np.linspace(0, WIDTH, 400)[:, None]
    for axes, fit in zip(grid, _FITS, strict=False):
        axes.plot(line, rippled(config, line)[0], color="0.7", lw=1, label="function")
        axes.plot(line, _bowl(line), "k:", label="its trend")
        for shown in select(runs, d=1, fit=fit, seed=0):
            axes.plot(shown["between"], shown["mean"], label="fitted mean, seed 0")
            axes.plot(shown["x"], shown["y"], "ko", ms=4)
        axes.set(title=_FITS[fit], xlabel="x", ylim=(-2, 5))
    grid[0].legend(fontsize=8)
    return Report({"fig3": table}, {"fig3": figure}, checked=_CHECKED)
