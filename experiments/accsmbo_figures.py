"""AccSMBO's illustrations: the gradient fit (Fig. 3) and the weighted acquisition (Fig. 4).

The paper does not give its curves, so both use a bowl with ripples, the shape that it describes.
"""

from __future__ import annotations

import jax
import numpy as np
from ml_collections import ConfigDict

from experiments.accsmbo import past_penalties
from experiments.report import Report, Table, panels, select, spread
from experiments.searching import model_device
from experiments.session import Run, Session
from lazygp_jax import Float, Study, acquisition, gp
from lazygp_jax.acquisition.density import Density, log_density, log_weight
from lazygp_jax.objectives import data
from lazygp_jax.search import options, prior
from lazygp_jax.space.encoding import Space

_WIDTH = 10.0
_FITS = {"ignore": "values only", "exact": "exact gradients", "multikernel": "multi-kernel"}
_STEP = 1e-4


def _bowl(x: np.ndarray) -> np.ndarray:
    return 0.1 * (x - 4) ** 2


def _rippled(config: ConfigDict, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and derivatives."""
    height, frequency = config.ripple_height, config.ripple_frequency
    slope = 0.2 * (x - 4) + height * frequency * np.cos(frequency * x)
    return _bowl(x) + height * np.sin(frequency * x), slope


def gradient_fit(config: ConfigDict, session: Session) -> Report:
    grid = np.linspace(0, _WIDTH, 256)

    def fit(gradients: str, seed: int) -> Run:
        strata = np.arange(config.n_points) + np.random.default_rng(seed).random(config.n_points)
        x = _WIDTH * strata / config.n_points
        y, slopes = _rippled(config, x)
        study = Study(
            {"x": Float(0, _WIDTH)},
            direction="minimize",
            seed=seed,
            preset="accsmbo",
            gradients=gradients,
            device=model_device(session),
        )
        for place, value, slope in zip(x, y, slopes, strict=True):
            study.add({"x": place}, value, grad={"x": slope})

        def mean(places: np.ndarray) -> np.ndarray:
            return study.predict([{"x": place} for place in places]).median

        fitted_slopes = (mean(x + _STEP) - mean(x - _STEP)) / (2 * _STEP)
        between = (grid >= x[0]) & (grid <= x[-1])
        return {
            "x": x,
            "y": y,
            "mean": mean(grid),
            "from_trend": np.sqrt(np.mean((mean(grid) - _bowl(grid))[between] ** 2)),
            "from_slopes": np.sqrt(np.mean((fitted_slopes - slopes) ** 2)),
        }

    runs = session.map(fit, gradients=_FITS, seed=range(config.seeds))
    figure, grid_of_axes = panels(1, len(_FITS), sharey=True)
    rows = []
    for axes, (gradients, title) in zip(grid_of_axes, _FITS.items(), strict=True):
        ours = select(runs, gradients=gradients)
        axes.plot(grid, _rippled(config, grid)[0], color="0.7", lw=1, label="function")
        axes.plot(grid, _bowl(grid), "k:", label="its trend")
        axes.plot(grid, ours[0]["mean"], label="fitted mean, seed 0")
        axes.plot(ours[0]["x"], ours[0]["y"], "ko", ms=4)
        axes.set(title=title, xlabel="x", ylim=(-4, 5))
        errors = ([run[name] for run in ours] for name in ("from_trend", "from_slopes"))
        rows.append([title, *map(spread, errors)])
    grid_of_axes[0].legend(fontsize=8)
    table = Table(
        f"Root mean square distance of the fit. Median (least to most), seeds: {config.seeds}.",
        ["fit", "from the trend, between the points", "from the observed gradients"],
        rows,
    )
    return Report({"fig3": table}, {"fig3": figure})


def weighted_acquisition(config: ConfigDict, session: Session) -> Report:
    record = session.load(data.metalearning)
    space, unit = Space({"penalty": Float(1e-7, 1e3, log=True)}), np.linspace(0, 1, 401)[:, None]
    penalties = [space.decode(x)["penalty"] for x in unit]

    @jax.enable_x64(True)
    def compute(seed: int) -> Run:
        past = past_penalties(record, config.prior_setting, seed)
        bumps = prior.Prior(space, [{"penalty": penalty} for penalty in past])
        density = Density(
            *map(jax.numpy.asarray, (bumps.centres, bumps.bandwidth, prior.CONCENTRATION))
        )
        log_p = log_density(density, acquisition.box(0.0, 1.0), jax.numpy.asarray(unit))
        x = _WIDTH * np.reshape(config.observed_at, (-1, 1))
        y = _rippled(config, x[:, 0])[0]
        state = gp.init(gp.Kernel(1.0, y.var() or 1.0, mean=y.mean(), family="rbf"), x, y)
        mean, variance = gp.predict(state, _WIDTH * unit)
        log_ei = acquisition.log_expected_improvement(mean, variance, y.min())
        strengths = [prior.strength(options.resolve("accsmbo"), e) for e in range(config.epochs)]
        weighted = [np.exp(log_ei + log_weight(log_p, strength)) for strength in strengths]
        return {"past": past, "p": np.exp(log_p), "ei": np.exp(log_ei), "weighted": weighted}

    (run,) = session.map(compute, seed=[config.seed])
    figure, (plain, belief, both) = panels(3, sharex=True)
    plain.plot(penalties, run["ei"], "k")
    plain.set(title="Expected improvement", xscale="log")
    bins = np.geomspace(penalties[0], penalties[-1], 11)
    belief.stairs(np.histogram(run["past"], bins)[0] * 10 / len(run["past"]), bins, fill=True)
    belief.plot(penalties, run["p"], "k")
    belief.set(title=f"The prior, from {config.prior_setting}", ylabel="density over uniform")
    rows, curves = [], {f"epoch {e}": curve for e, curve in enumerate(run["weighted"])}
    for label, curve in (curves | {"no prior": run["ei"]}).items():
        both.plot(penalties, curve, "-" if label in curves else "k--", label=label)
        change = np.abs(np.subtract(curve, run["ei"])).max() / max(run["ei"])
        rows.append([label, f"{penalties[np.argmax(curve)]:.2g}", f"{change:.1%}"])
    both.set(title="The weighted acquisition", xlabel="penalty")
    both.legend(fontsize=8)
    header = ["acquisition", "its maximum is at", "greatest change, as a share of EI's peak"]
    return Report({"fig4": Table("The prior's effect.", header, rows)}, {"fig4": figure})
