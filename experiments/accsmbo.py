"""AccSMBO's searches for a logistic regression's L2 penalty: Figs. 5 to 7, and an ablation."""

from __future__ import annotations

import functools
import itertools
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
from lazygp_jax.space.encoding import Params

LOADERS: dict[str, Any] = {"pc4": data.pc4, "rcv1": data.rcv1, "real-sim": data.real_sim}

_ACCSMBO: dict[str, Any] = {"preset": "accsmbo"}
_STUDIES: dict[str, dict[str, Any]] = {
    "accsmbo": _ACCSMBO,
    "gradients_only": _ACCSMBO | {"prior_rate": 0.0},
    "prior_only": _ACCSMBO | {"gradients": "ignore"},
    "neither": _ACCSMBO | {"gradients": "ignore", "prior_rate": 0.0},
    "peaks": _ACCSMBO | {"batch": "peaks"},  # the challengers are local maxima, as in SMAC
    "default": {},
}
_ONE_AN_EPOCH = ("hoag", "grid", "random")
_LOG = "_log"  # after a study's name: it searches on a log scale, where the paper's is linear
_ARMS = (*_STUDIES, *(name + _LOG for name in _STUDIES), "forest", *_ONE_AN_EPOCH)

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
    x, scales = source.x, np.ones(())
    if isinstance(x, np.ndarray):
        # pc4's columns span six decades, and some are nearly collinear. Whitening them, and scaling
        # each weight's penalty to match, leaves the problem as it is and lets the solver converge.
        _, lengths, directions = np.linalg.svd(x[parts[0]], full_matrices=False)
        scales = np.hypot(lengths, 1)
        x = x @ directions.T / scales
    with jax.enable_x64(True):
        problem = logistic_regression(*((x[part], source.y[part]) for part in parts))
        objective = bilevel.study_objective(
            problem._replace(hyper0={"log_penalty": jnp.zeros(scales.shape)}),
            lambda params: {"log_penalty": jnp.log(params["penalty"] / scales**2)},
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
        {"penalty": Float(low, _HIGH, log=arm.endswith(_LOG))},
        objective,
        rounds=config.epochs,
        width=config.challengers,
        start=[{"penalty": _HIGH}],
        prior=[{"penalty": penalty} for penalty in past.clip(low, _HIGH).tolist()],
        direction="minimize",
        seed=seed,
        **_STUDIES[arm.removesuffix(_LOG)],
    )
    return [params["penalty"] for params in found["params"]]


def _excess(runs: list[Run], optimum: Run, arm: str) -> np.ndarray:
    """How far the best loss so far is above the least, as a share of it: [seed, evaluation]."""
    values = [run["values"] for run in select(runs, dataset=optimum["dataset"], arm=arm)]
    return np.minimum.accumulate(values, axis=1) / optimum["value"] - 1


def _per_epoch(config: ConfigDict, arm: str) -> int:
    return 1 if arm in _ONE_AN_EPOCH else config.challengers


def _figure(config: ConfigDict, runs: list[Run], optima: list[Run]) -> Figure:
    figure, grid = panels(len(optima), 2, sharey="row")
    for optimum, by_epoch, by_count in zip(optima, grid[::2], grid[1::2], strict=True):
        for arm in config.arms:
            excess = _excess(runs, optimum, arm).clip(min(config.margins) / 10)
            at_epochs = excess[:, :: _per_epoch(config, arm)][:, : config.epochs + 1]
            band(by_epoch, np.arange(at_epochs.shape[1]), at_epochs, arm)
            band(by_count, np.arange(excess.shape[1]), excess, arm)
        by_epoch.set(xlabel="epoch", ylabel="loss / least loss − 1", yscale="log")
        by_count.set(xlabel="evaluations after the first")
        for axes in (by_epoch, by_count):
            axes.set(title=optimum["dataset"])
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right upper", fontsize=8)
    return figure


def _speed_up(ours: float, theirs: float) -> str:
    if math.isinf(ours):
        return "neither gets there" if math.isinf(theirs) else "AccSMBO never gets there"
    if math.isinf(theirs):
        return "the rival never gets there"
    return f"{theirs / ours:.0%}" if ours else "both start there"


def _tables(config: ConfigDict, runs: list[Run], optima: list[Run]) -> dict[str, Table]:
    rows, epochs_taken = [], {}
    for optimum, arm in itertools.product(optima, config.arms):
        name, excess = optimum["dataset"], _excess(runs, optimum, arm)
        counts = np.array([[first_reaching(-e, -m) - 1 for e in excess] for m in config.margins])
        epochs = np.ceil(counts / _per_epoch(config, arm))
        epochs_taken[name, arm] = np.median(epochs, axis=1)
        best = (1 + excess[:, -1]) * optimum["value"]
        rows.append([name, arm, *map(spread, [best, *epochs, *counts])])
    margins = [f"to {100 * margin:g}%" for margin in config.margins]
    costs = [f"{unit} {margin}" for unit in ("epochs", "evaluations") for margin in margins]
    caption = (
        "What it takes after λ = 1 to come within a margin of the least loss. "
        f"Median (least to most), seeds: {config.seeds}."
    )
    tables = {"convergence": Table(caption, ["data", "arm", "best loss", *costs], rows)}
    claims = [
        [
            name,
            rival,
            claim,
            *map(_speed_up, epochs_taken[name, "accsmbo"], epochs_taken[name, rival]),
        ]
        for (name, rival), claim in _CLAIMS.items()
        if {(name, "accsmbo"), (name, rival)} <= epochs_taken.keys()
    ]
    if claims:
        caption = "The rival's median epochs, as a share of AccSMBO's."
        tables["claims"] = Table(caption, ["data", "rival", "paper", *margins], claims)
    return tables


def penalty_search(config: ConfigDict, session: Session) -> Report:
    check_choices("arm", config.arms, _ARMS)
    check_choices("data set", config.datasets, LOADERS)
    if not (
        0 < config.least_penalty < _HIGH and min(config.margins) > 0 and config.most_rows >= 10
    ):
        raise UsageError("Keep least_penalty in (0, 1), margins above 0 and most_rows from 10.")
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
    notes = [
        f"On {min(config.most_rows, len(source.y)):,} rows of {o['dataset']}, the least loss is "
        f"{o['value']:.5g}, at λ = {o['penalty']:.3g}."
        for o, source in zip(optima, sources.values(), strict=True)
    ]
    if "forest" in config.arms:
        notes.append("forest is SMAC's scheme on scikit-learn's random forest, not the package.")
    return Report(
        _tables(config, runs, optima), {"convergence": _figure(config, runs, optima)}, notes
    )
