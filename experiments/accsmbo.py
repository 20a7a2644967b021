"""AccSMBO's searches for a logistic regression's L2 penalty: Figs. 5 to 7, and an ablation."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments import accsmbo_rivals
from experiments.accsmbo_rivals import Loss
from experiments.report import Report, Table, band, first_reaching, panels, select, spread
from experiments.searching import search
from experiments.session import Run, Session
from experiments.settings import UsageError, check_choices
from lazygp_jax import Float, bilevel
from lazygp_jax.objectives import data
from lazygp_jax.objectives.bilevel import logistic_regression
from lazygp_jax.search.space import Params

LOADERS: dict[str, Any] = {"pc4": data.pc4, "rcv1": data.rcv1, "real-sim": data.real_sim}

_ACCSMBO: dict[str, Any] = {"preset": "accsmbo"}
_STUDIES: dict[str, dict[str, Any]] = {
    "accsmbo": _ACCSMBO,
    "gradients_only": _ACCSMBO | {"prior_rate": 0.0},
    "prior_only": _ACCSMBO | {"gradients": "ignore"},
    "neither": _ACCSMBO | {"gradients": "ignore", "prior_rate": 0.0},
    "default": {},
}
_ONE_AN_EPOCH = ("hoag", "grid", "random")
_ARMS = (*_STUDIES, "forest", *_ONE_AN_EPOCH)

# How much faster the paper says that AccSMBO converges, in epochs.
_CLAIMS = {
    ("pc4", "forest"): "400%, against SMAC",
    ("rcv1", "forest"): "200%, against SMAC",
    ("rcv1", "hoag"): "140%",
    ("real-sim", "forest"): "300%, against SMAC",
    ("real-sim", "hoag"): "as fast",
}
_TRAINING_SHARE = 0.7
_PRIOR_SHARE = 0.8
_HIGH = 1.0


def past_penalties(record: data.MetaLearning, setting: str, seed: int) -> np.ndarray:
    """The setting's best values on other data sets, with a fifth dropped as in the paper."""
    try:
        values = record.values(setting)
    except ValueError:
        values = np.empty(0)
    if not len(values) or values.min() <= 0:
        raise UsageError(f"{record.description} has no positive numeric setting {setting!r}.")
    return np.random.default_rng(seed).permutation(values)[: math.ceil(_PRIOR_SHARE * len(values))]


def validation_loss(source: data.Dataset, most_rows: int, split_seed: int) -> Loss:
    """Eq. 5 on one random split, summed over the validation rows."""
    rows = np.random.default_rng(split_seed).permutation(len(source.y))[:most_rows]
    parts = np.split(rows, [int(_TRAINING_SHARE * len(rows))])
    x = source.x
    if isinstance(x, np.ndarray):  # pc4's columns span seven decades, too many for an exact solve
        x = x / np.abs(x[parts[0]]).max(axis=0).clip(1e-12)
    with jax.enable_x64(True):
        objective = bilevel.study_objective(
            logistic_regression(*((x[part], source.y[part]) for part in parts)),
            lambda params: {"log_penalty": jnp.log(params["penalty"])},
            tolerance=1e-7,
            max_iterations=5000,
        )

    @functools.cache
    def loss(penalty: float) -> tuple[float, float]:
        value, gradient = objective({"penalty": float(penalty)})
        return float(value), float(gradient["penalty"])

    return loss


def _optimum(loss: Loss, low: float) -> Run:
    grid = np.geomspace(low, _HIGH, 9)
    best = int(np.argmin([loss(penalty)[0] for penalty in grid]))
    around = np.log(grid[np.clip([best - 1, best + 1], 0, len(grid) - 1)])
    found = scipy.optimize.minimize_scalar(
        lambda log: loss(math.exp(log))[0], bounds=around, options={"xatol": 3e-3}
    )
    value, penalty = min((found.fun, math.exp(found.x)), (loss(grid[best])[0], grid[best]))
    return {"value": value, "penalty": penalty}


def _penalties_tried(
    config: ConfigDict, session: Session, arm: str, seed: int, loss: Loss, past: np.ndarray
) -> list[float]:
    """Every method starts from the highest penalty. Those that try one an epoch get more epochs,
    so that they too reach the same number of evaluations."""
    low, budget = config.least_penalty, config.epochs * config.challengers
    if arm == "grid":
        return list(np.linspace(_HIGH, low, config.grid_points))
    if arm == "random":
        return [_HIGH, *np.random.default_rng(seed).uniform(low, _HIGH, budget)]
    if arm == "hoag":
        return accsmbo_rivals.fixed_step_hoag(loss, low, _HIGH, budget, config.hoag_step)
    if arm == "forest":
        return accsmbo_rivals.forest_search(
            loss, low, _HIGH, config.epochs, config.challengers, seed
        )

    def objective(params: Params) -> tuple[float, dict[str, float]]:
        value, slope = loss(params["penalty"])
        return value, {"penalty": slope}

    found = search(
        session,
        {"penalty": Float(low, _HIGH)},
        objective,
        rounds=config.epochs,
        width=config.challengers,
        start=[{"penalty": _HIGH}],
        prior=[{"penalty": penalty} for penalty in past.clip(low, _HIGH).tolist()],
        direction="minimize",
        seed=seed,
        **_STUDIES[arm],
    )
    return [params["penalty"] for params in found["params"]]


def _compare(config: ConfigDict, runs: list[Run], optima: list[Run]) -> tuple[Table, Figure]:
    figure, grid = panels(len(optima), 2, sharey="row")
    rows, floor = [], config.tolerance / 100
    for optimum, by_epoch, by_count in zip(optima, grid[::2], grid[1::2], strict=True):
        name, epochs_taken = optimum["dataset"], {}
        for arm in config.arms:
            values = np.array([run["values"] for run in select(runs, dataset=name, arm=arm)])
            excess = np.minimum.accumulate(values, axis=1) / optimum["value"] - 1
            per_epoch = 1 if arm in _ONE_AN_EPOCH else config.challengers
            at_epochs = excess[:, ::per_epoch][:, : config.epochs + 1]
            band(by_epoch, np.arange(at_epochs.shape[1]), at_epochs.clip(floor), arm)
            band(by_count, np.arange(excess.shape[1]), excess.clip(floor), arm)
            counts = np.array([first_reaching(-row, -config.tolerance) - 1 for row in excess])
            epochs = np.ceil(counts / per_epoch)
            epochs_taken[arm] = float(np.median(epochs))
            rows.append([name, arm, spread(values.min(axis=1)), spread(epochs), spread(counts)])
        ours = epochs_taken.get("accsmbo", math.nan)
        for row, (arm, theirs) in zip(rows[-len(config.arms) :], epochs_taken.items(), strict=True):
            comparable = 0 < ours < math.inf and theirs < math.inf
            row += [f"{theirs / ours:.2g}" if comparable else "", _CLAIMS.get((name, arm), "")]
        by_epoch.set(title=name, xlabel="epoch", ylabel="loss / least loss − 1", yscale="log")
        by_count.set(title=name, xlabel="evaluations after the first")
        for axes in (by_epoch, by_count):
            axes.axhline(config.tolerance, color="0.5", ls=":")
    grid[1].legend(fontsize=8, ncols=2)
    header = ["data", "arm", "best loss", "epochs", "evaluations", "epochs over AccSMBO's"]
    caption = (
        f"What it takes after λ = 1 to come within {config.tolerance:.2%} of the least loss. "
        f"Median (least to most), seeds: {config.seeds}."
    )
    return Table(caption, [*header, "paper: AccSMBO faster by"], rows), figure


def penalty_search(config: ConfigDict, session: Session) -> Report:
    check_choices("arm", config.arms, _ARMS)
    check_choices("data set", config.datasets, LOADERS)
    if not (0 < config.least_penalty < _HIGH and config.tolerance > 0 and config.most_rows >= 10):
        raise UsageError("Keep least_penalty in (0, 1), tolerance above 0 and most_rows from 10.")
    record = session.load(data.metalearning)
    past = [past_penalties(record, config.prior_setting, seed) for seed in range(config.seeds)]
    sources = {name: session.load(LOADERS[name]) for name in config.datasets}
    losses = {
        name: validation_loss(source, config.most_rows, config.split_seed)
        for name, source in sources.items()
    }

    def run(dataset: str, arm: str, seed: int) -> Run:
        tried = _penalties_tried(config, session, arm, seed, losses[dataset], past[seed])
        return {"penalties": tried, "values": [losses[dataset](penalty)[0] for penalty in tried]}

    optima = session.map(
        lambda dataset: _optimum(losses[dataset], config.least_penalty), dataset=config.datasets
    )
    runs = session.map(run, dataset=config.datasets, arm=config.arms, seed=range(config.seeds))
    table, figure = _compare(config, runs, optima)
    notes = [
        f"On {min(config.most_rows, len(source.y)):,} rows of {o['dataset']}, the least loss is "
        f"{o['value']:.5g}, at λ = {o['penalty']:.3g}."
        for o, source in zip(optima, sources.values(), strict=True)
    ]
    if "forest" in config.arms:
        notes.append("forest is SMAC's scheme on scikit-learn's random forest, not the package.")
    return Report({"convergence": table}, {"convergence": figure}, notes)
