"""AccSMBO's searches for a logistic regression's L2 penalty: Figs. 5 to 7, and an ablation."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, band, first_reaching, panels, select, spread
from experiments.harness.session import Run, Session
from experiments.harness.usage import UsageError, check_choices
from experiments.papers.accsmbo import rivals as accsmbo_rivals
from experiments.papers.searching import search
from experiments.tasks import penalty as accsmbo_task
from experiments.tasks.penalty import Loss
from lazygp_jax import Float, extras
from lazygp_jax.objectives import data
from lazygp_jax.space.encoding import Params

LOADERS: dict[str, Any] = {"pc4": data.pc4, "rcv1": data.rcv1, "real-sim": data.real_sim}

_ACCSMBO: dict[str, Any] = {"preset": "accsmbo"}  # without gradients, its kernel is fitted as usual
_STUDIES: dict[str, dict[str, Any]] = {
    "accsmbo": _ACCSMBO,
    "gradients_only": _ACCSMBO | {"prior_rate": 0.0},
    "prior_only": _ACCSMBO | {"gradients": "ignore"},
    "neither": _ACCSMBO | {"gradients": "ignore", "prior_rate": 0.0},
    "peaks": _ACCSMBO | {"batch": "peaks"},  # the challengers are local maxima, as in SMAC
    "default": {},
}
_FORESTS = {"smac": accsmbo_rivals.smac_search, "forest": accsmbo_rivals.forest_search}
_ONE_AN_EPOCH = ("hoag", "grid", "random")
_LOG = "_log"  # after a study's name: it searches on a log scale, where the paper's is linear
_ARMS = (*_STUDIES, *(name + _LOG for name in _STUDIES), *_FORESTS, *_ONE_AN_EPOCH)

# How much faster the paper says that AccSMBO converges, in epochs.
_CLAIMS = {
    ("pc4", "smac"): "400%",
    ("rcv1", "smac"): "200%",
    ("rcv1", "hoag"): "140%",
    ("real-sim", "smac"): "300%",
    ("real-sim", "hoag"): "as fast",
}
_CHECKED = (
    "The mean passes through the values, and matches the gradients where that is well posed, "
    "near-duplicate points included (tests/gp/test_multikernel.py).",
    "The prior's density follows the histogram of past penalties at every scale (accsmbo_fig4).",
    "Every method starts at λ = 1, on the paper's linear scale and a 70/30 split. The least loss "
    "is found apart from all of them.",
    "Not as in the paper: the inner problem is solved to convergence and not by SGD, so the curve "
    "is smooth; the range starts just above 0; and the prior is of a neural network's L2 penalty.",
)
_PRIOR_SHARE = 0.8
_HIGH = 1.0
_LEAST_ROWS = 10
_LEAST_TABLE_POINTS = 4


def past_penalties(record: data.MetaLearning, setting: str, seed: int) -> np.ndarray:
    """The setting's best values on other data sets, with a fifth dropped as in the paper."""
    try:
        values = record.values(setting)
    except ValueError:
        values = np.empty(0)
    if not len(values) or values.min() <= 0:
        raise UsageError(f"{record.description} has no positive numeric setting {setting!r}.")
    return np.random.default_rng(seed).permutation(values)[: math.ceil(_PRIOR_SHARE * len(values))]


def _penalties_tried(
    config: ConfigDict, session: Session, arm: str, seed: int, loss: Loss, past: np.ndarray
) -> list[float]:
    """Every method starts from the highest penalty. Those that try one an epoch get more epochs,
    so that they too reach the same number of evaluations."""
    low = config.least_penalty
    budget = config.epochs * config.challengers
    if arm == "grid":
        return list(np.linspace(_HIGH, low, config.grid_points))
    if arm == "random":
        return [_HIGH, *np.random.default_rng(seed).uniform(low, _HIGH, budget)]
    if arm == "hoag":
        return accsmbo_rivals.fixed_step_hoag(loss, low, _HIGH, budget, config.hoag_step)
    if arm in _FORESTS:
        return _FORESTS[arm](loss, low, _HIGH, config.epochs, config.challengers, seed)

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
    rows = []
    epochs_taken = {}
    for optimum, arm in itertools.product(optima, config.arms):
        name = optimum["dataset"]
        excess = _excess(runs, optimum, arm)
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
    if not 0 < config.least_penalty < _HIGH:
        raise UsageError("Keep least_penalty in (0, 1).")
    if min(config.margins) <= 0:
        raise UsageError("Keep margins above 0.")
    if config.most_rows < _LEAST_ROWS:
        raise UsageError(f"most_rows must be {_LEAST_ROWS} or more.")
    if config.table_points < _LEAST_TABLE_POINTS:
        raise UsageError(f"table_points must be {_LEAST_TABLE_POINTS} or more.")
    if "smac" in config.arms:
        extras.require("smac", "smac")
    record = session.load(data.metalearning)
    past = [past_penalties(record, config.prior_setting, seed) for seed in range(config.seeds)]
    sources = {name: session.load(LOADERS[name]) for name in config.datasets}
    tables = session.map(
        lambda dataset: accsmbo_task.tabulate(sources[dataset], config, _HIGH),
        dataset=config.datasets,
    )
    losses = {table["dataset"]: accsmbo_task.interpolated(table) for table in tables}

    def run(dataset: str, arm: str, seed: int) -> Run:
        tried = _penalties_tried(config, session, arm, seed, losses[dataset], past[seed])
        return {"penalties": tried, "values": [losses[dataset](penalty)[0] for penalty in tried]}

    optima = [table | accsmbo_task.optimum(table) for table in tables]
    runs = session.map(run, dataset=config.datasets, arm=config.arms, seed=range(config.seeds))
    notes = [
        f"On {min(config.most_rows, len(source.y)):,} rows of {o['dataset']}, the least loss is "
        f"{o['value']:.5g}, at λ = {o['penalty']:.3g}. The model was trained at "
        f"{config.table_points} penalties, and the loss is interpolated between them. At three "
        f"midpoints its relative error is at most {o['error']:.0e}."
        for o, source in zip(optima, sources.values(), strict=True)
    ]
    if "forest" in config.arms:
        notes.append("forest is SMAC's scheme on scikit-learn's random forest, not the package.")
    figures = {"convergence": _figure(config, runs, optima)}
    return Report(_tables(config, runs, optima), figures, notes, _CHECKED)
