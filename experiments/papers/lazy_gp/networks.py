"""The lazy GP paper's tuning of LeNet-5 and ResNet-32: Fig. 1 and Tables II to IV."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, band, first_reaching, panels, select, spread
from experiments.harness.session import Run, Session
from experiments.harness.usage import UsageError, check_choices
from experiments.papers.searching import LAZY_ARMS, search
from lazygp_jax.objectives import data, networks, training
from lazygp_jax.objectives.training import Examples
from lazygp_jax.space.encoding import Params

Improvements = Mapping[str, Mapping[int, float]]  # by arm, the accuracy reached at an iteration

_TABLE_2: Improvements = {
    "naive": {13: 0.25, 15: 0.67, 24: 0.83, 26: 0.88, 63: 0.9, 198: 0.93, 239: 0.96, 732: 0.97},
    "lazy": {1: 0.11, 4: 0.12, 11: 0.96, 168: 0.97},
}
_TABLE_3: Improvements = {
    "naive": {16: 0.74, 26: 0.75, 43: 0.77, 50: 0.78, 176: 0.79},
    "lazy": {24: 0.77, 53: 0.78, 62: 0.79, 117: 0.8, 237: 0.81},
}
_TABLE_4: Improvements = {"lazy": {1: 0.11, 16: 0.51, 21: 0.77, 35: 0.79, 61: 0.8}}


def _examples(config: ConfigDict, source: data.Dataset) -> tuple[Examples, Examples]:
    """The training and the test images, standardised by the training images' channels."""
    assert source.y_test is not None
    parts = []
    for x, y, n in (
        (source.x, source.y, config.n_train),
        (source.x_test, source.y_test, config.n_test),
    ):
        if n > len(y):
            raise UsageError(
                f"This config wants {config.n_train} + {config.n_test} images of "
                f"{source.description}. Lower --config.n_train and --config.n_test, or get it all."
            )
        rows = np.random.default_rng(0).permutation(len(y))[:n]  # a copy may be sorted by class
        parts.append(Examples(x[rows].astype(np.float32), y[rows]))
    mean = np.mean(parts[0].images, (0, 1, 2), np.float64)
    deviation = np.std(parts[0].images, (0, 1, 2), np.float64)
    train, test = (Examples(((x - mean) / deviation).astype(np.float32), y) for x, y in parts)
    return train, test


def _tune(
    config: ConfigDict, session: Session, model: Any, space: Mapping[str, Any], source: data.Dataset
) -> list[Run]:
    check_choices("arm", config.arms, LAZY_ARMS)
    if not 2 <= config.folds <= config.n_train:
        raise UsageError(f"--config.folds must be from 2 to n_train, not {config.folds}.")
    train, test = _examples(config, source)

    def run(seed: int, arm: str) -> Run:
        schedule = {"epochs": config.epochs, "batch_size": config.batch_size, "seed": seed}

        def objective(params: Params) -> float:
            return training.cross_validate(model, train, params, folds=config.folds, **schedule)

        found = search(
            session,
            space,
            objective,
            rounds=config.rounds,
            width=config.width,
            direction="maximize",
            seed=seed,
            **LAZY_ARMS[arm],
        )
        best = found["params"][np.argmax(found["values"])]
        variables = training.train(model, train, best, **schedule)
        return found | {"test": training.accuracy(model, variables, test, best)}

    return session.map(run, seed=range(config.seeds), arm=config.arms)


def _tables(
    name: str, config: ConfigDict, runs: list[Run], paper: Improvements
) -> dict[str, Table]:
    summary = []
    milestones = []
    for arm in config.arms:
        ours = select(runs, arm=arm)
        theirs = paper.get(arm, {})
        best_at = np.array([np.argmax(run["values"]) for run in ours])
        summary.append(
            [
                arm,
                f"{theirs[max(theirs)]} at {max(theirs)}" if theirs else "none",
                spread([max(run["values"]) for run in ours]),
                spread(best_at + 1),
                spread(best_at // config.width + 1),
                spread([run["test"] for run in ours]),
                spread([sum(run["evaluating"]) for run in ours]),
                spread([sum(run["choosing"]) for run in ours]),
            ]
        )
        for iteration, accuracy in theirs.items():
            trials = np.array([first_reaching(run["values"], accuracy) for run in ours])
            rounds = np.ceil(trials / config.width)
            milestones.append([arm, accuracy, iteration, spread(trials), spread(rounds)])
    caption = (
        f"Rounds: {config.rounds}, trials a round: {config.width}, epochs: {config.epochs}, "
        f"{config.folds} folds of {config.n_train} images. Median (least to most), seeds: "
        f"{config.seeds}. The best trial is trained again on all folds for its test accuracy."
    )
    header = ["arm", "paper", "best accuracy", "at trial", "in round", "test accuracy"]
    return {
        name: Table(caption, [*header, "seconds training", "seconds choosing"], summary),
        f"{name}_rows": Table(
            "Each row of the paper's table, and when we reached its accuracy.",
            ["arm", "accuracy", "paper: iteration", "our trials", "our rounds"],
            milestones,
        ),
    }


def _progress(config: ConfigDict, runs: list[Run]) -> Figure:
    figure, (by_trial, by_round) = panels(1, 2, sharey=True)
    for arm in config.arms:
        best = np.maximum.accumulate([run["values"] for run in select(runs, arm=arm)], axis=1)
        band(by_trial, np.arange(best.shape[1]) + 1, best, arm)
        at_ends = best[:, config.width - 1 :: config.width]
        band(by_round, np.arange(config.rounds) + 1, at_ends, arm, marker=".")
    by_trial.set(xlabel="trial", ylabel="best cross-validated accuracy")
    by_round.set(xlabel="round")
    if config.width == 1:
        by_round.remove()
        by_trial.set_subplotspec(by_trial.get_gridspec()[:])  # type: ignore[index]
    by_trial.legend(fontsize=8)
    return figure


def _overhead(config: ConfigDict, runs: list[Run]) -> tuple[Figure, Table]:
    figure, (axes,) = panels()
    trials = np.arange(config.rounds * config.width) + 1
    rows = []
    tenth = math.ceil(len(trials) / 10)
    for arm in config.arms:
        choosing = np.array([run["choosing"] for run in select(runs, arm=arm)])
        band(axes, trials, choosing, f"choosing a trial: {arm}")
        # The first trial compiles the network, and a median leaves that out.
        usual = np.median([run["evaluating"] for run in select(runs, arm=arm)], axis=1)
        early = choosing[:, :tenth].mean(axis=1)
        late = choosing[:, -tenth:].mean(axis=1)
        paper = {"naive": "4.5", "lazy": "about 1"}.get(arm, "none")
        rows.append(
            [arm, spread(usual), spread(late), spread((usual + late) / (usual + early)), paper]
        )
    band(axes, trials, [run["evaluating"] for run in runs], "training", color="0.4")
    axes.set(xlabel="trial", ylabel="seconds", yscale="log")
    axes.legend(fontsize=8)
    header = ["arm", "seconds training", "seconds choosing, last tenth"]
    header += ["an iteration, last tenth over first", "paper, after 1,000"]
    return figure, Table("The time of an iteration.", header, rows)


def lenet(config: ConfigDict, session: Session) -> Report:
    runs = _tune(config, session, networks.LeNet(), networks.LENET_SPACE, session.load(data.mnist))
    figure, table = _overhead(config, runs)
    return Report(
        _tables("table2", config, runs, _TABLE_2) | {"fig1": table},
        {"table2": _progress(config, runs), "fig1": figure},
    )


def _resnet(name: str, paper: Improvements, config: ConfigDict, session: Session) -> Report:
    try:
        model = networks.ResNet(config.depth)
    except ValueError as error:
        raise UsageError(str(error)) from None
    source = session.load(data.cifar10, prefer_subset=config.prefer_subset)
    runs = _tune(config, session, model, networks.SGD_SPACE, source)
    notes = [f"The network is ResNet-{config.depth}."]
    if session.size != "paper":
        notes.append("This size only shows that the experiment runs. To test the paper, use a GPU.")
    return Report(_tables(name, config, runs, paper), {name: _progress(config, runs)}, notes)


def resnet(config: ConfigDict, session: Session) -> Report:
    return _resnet("table3", _TABLE_3, config, session)


def resnet_in_rounds(config: ConfigDict, session: Session) -> Report:
    return _resnet("table4", _TABLE_4, config, session)
