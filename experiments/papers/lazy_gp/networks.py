"""The lazy GP paper's tuning of LeNet-5 and ResNet-32: Fig. 1 and Tables II to IV."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness.report import Report, Table, band, first_reaching, panels, select, spread
from experiments.harness.session import Run, Session
from experiments.harness.usage import UsageError, check_choices
from experiments.papers.searching import LAZY_ARMS, random_points, search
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
_TABLE_4: Improvements = {"lazy_batch": {1: 0.11, 16: 0.51, 21: 0.77, 35: 0.79, 61: 0.8}}
_BATCH_ARMS = {"lazy_batch": "lazy", "default_batch": "default"}
_PAPER_PRECISION = 0.01  # of its accuracies
_PAPER_LENET_SECONDS = 8.0
_ROUNDING = 1e-12


def _shrink(images: np.ndarray, factor: int) -> np.ndarray:
    """The mean of each square of `factor` × `factor` pixels."""
    n, height, width, channels = images.shape
    if height % factor or width % factor:
        raise UsageError(f"--config.shrink must divide the images' side, {height}, not {factor}.")
    squares = images.reshape(n, height // factor, factor, width // factor, factor, channels)
    return squares.mean(axis=(2, 4), dtype=np.float32)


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
        parts.append(Examples(_shrink(x[rows], config.shrink), y[rows]))
    mean = np.mean(parts[0].images, (0, 1, 2), np.float64)
    deviation = np.std(parts[0].images, (0, 1, 2), np.float64)
    train, test = (Examples(((x - mean) / deviation).astype(np.float32), y) for x, y in parts)
    return train, test


def _tune(
    config: ConfigDict, session: Session, model: Any, space: Mapping[str, Any], source: data.Dataset
) -> list[Run]:
    if not 2 <= config.folds <= config.n_train:
        raise UsageError(f"--config.folds must be from 2 to n_train, not {config.folds}.")
    train, test = _examples(config, source)
    if not config.cross_validate:
        n_held_out = config.n_train // config.folds
        held_out = train.take(slice(n_held_out))
        train = train.take(slice(n_held_out, None))

    def run(seed: int, arm: str) -> Run:
        schedule = {"batch_size": config.batch_size, "seed": seed}

        def objective(params: Params, epochs: int = config.epochs) -> float:
            if config.cross_validate:
                return training.cross_validate(
                    model, train, params, folds=config.folds, epochs=epochs, **schedule
                )
            variables = training.train(model, train, params, epochs=epochs, **schedule)
            return training.accuracy(model, variables, held_out, params)

        objective(random_points(space, 1, seed)[0], epochs=1)  # so that no arm pays for compiling
        in_batches = arm in _BATCH_ARMS
        width = config.width if in_batches else 1
        found = search(
            session,
            space,
            objective,
            rounds=config.batch_rounds if in_batches else config.rounds,
            width=width,
            direction="maximize",
            seed=seed,
            **LAZY_ARMS[_BATCH_ARMS.get(arm, arm)],
        )
        best = found["params"][np.argmax(found["values"])]
        variables = training.train(model, train, best, epochs=config.epochs, **schedule)
        return found | {"width": width, "test": training.accuracy(model, variables, test, best)}

    return session.map(run, seed=range(config.seeds), arm=config.arms)


def _effort(run: Run, goal: float) -> tuple[float, float, float]:
    """The trials, rounds and seconds until `goal`, had each round's trials run side by side."""
    trials = first_reaching(run["values"], goal)
    if math.isinf(trials):
        return math.inf, math.inf, math.inf
    rounds = math.ceil(trials / run["width"])
    slowest = np.reshape(run["evaluating"], (-1, run["width"])).max(axis=1)
    seconds = slowest[:rounds].sum() + sum(run["choosing"][: rounds * run["width"]])
    return trials, rounds, seconds


def _races(arms: Sequence[str], runs: list[Run]) -> Table:
    rows = []
    for rival in (arm for arm in ("naive", "lazy") if arm in arms):
        theirs = select(runs, arm=rival)
        for margin in (0.0, _PAPER_PRECISION):
            goals = [max(run["values"]) - margin - _ROUNDING for run in theirs]
            label = f"{rival}'s best" + (f" less {margin}" if margin else "")
            rivals = np.array(list(map(_effort, theirs, goals)))
            for arm in arms:
                efforts = np.array(list(map(_effort, select(runs, arm=arm), goals)))
                reached = f"{np.isfinite(efforts[:, 0]).sum()} of {len(goals)}"
                speed_ups = (rivals / efforts)[:, 1:]
                rows.append([label, arm, reached, *map(spread, [*efforts.T, *speed_ups.T])])
    caption = (
        "What each arm needs to reach another's final best accuracy on the same seed. Seconds "
        "count choosing and each round's slowest trial. A speed-up is over the arm that set the "
        "goal, and is 0 where the goal was never reached."
    )
    header = ["goal", "arm", "seeds that reach it", "trials", "rounds", "seconds"]
    return Table(caption, [*header, "speed-up in rounds", "speed-up in seconds"], rows)


def _protocol(config: ConfigDict) -> str:
    if config.cross_validate:
        scoring = f"{config.folds}-fold cross-validation on {config.n_train} images"
    else:
        scoring = f"{config.n_train // config.folds} held out of {config.n_train} images"
    shrunk = f", shrunk {config.shrink} times a side" if config.shrink > 1 else ""
    return (
        f"Epochs: {config.epochs}, in batches of {config.batch_size}. A trial is scored by "
        f"{scoring}{shrunk}. The best is trained again for its accuracy on {config.n_test} test "
        f"images. Median (least to most), seeds: {config.seeds}."
    )


def _tables(
    name: str, config: ConfigDict, runs: list[Run], paper: Improvements
) -> dict[str, Table]:
    summary = []
    milestones = []
    for arm in config.arms:
        ours = select(runs, arm=arm)
        width = ours[0]["width"]
        theirs = paper.get(arm, {})
        best_at = np.array([np.argmax(run["values"]) for run in ours])
        summary.append(
            [
                arm,
                f"{len(ours[0]['values']) // width} of {width}",
                f"{theirs[max(theirs)]} at {max(theirs)}" if theirs else "none",
                spread([max(run["values"]) for run in ours]),
                spread(best_at + 1),
                spread(best_at // width + 1),
                spread([run["test"] for run in ours]),
                spread([sum(run["evaluating"]) for run in ours]),
                spread([sum(run["choosing"]) for run in ours]),
            ]
        )
        for iteration, accuracy in theirs.items():
            trials, rounds, _ = np.transpose([_effort(run, accuracy) for run in ours])
            milestones.append([arm, accuracy, iteration, spread(trials), spread(rounds)])
    header = ["arm", "rounds", "paper", "best accuracy", "at trial", "in round", "test accuracy"]
    return {
        name: Table(_protocol(config), [*header, "seconds training", "seconds choosing"], summary),
        f"{name}_races": _races(config.arms, runs),
        f"{name}_rows": Table(
            "Each row of the paper's table, and when we reached its accuracy.",
            ["arm", "accuracy", "paper: iteration", "our trials", "our rounds"],
            milestones,
        ),
    }


def _progress(config: ConfigDict, runs: list[Run]) -> Figure:
    has_batches = any(run["width"] > 1 for run in runs)
    figure, axes = panels(1, 2 if has_batches else 1, sharey=True)
    for arm in config.arms:
        ours = select(runs, arm=arm)
        best = np.maximum.accumulate([run["values"] for run in ours], axis=1)
        for panel, stride in zip(axes, (1, ours[0]["width"]), strict=False):
            at_ends = best[:, stride - 1 :: stride]
            band(panel, np.arange(at_ends.shape[1]) + 1, at_ends, arm)
    for panel, unit in zip(axes, ("trial", "round"), strict=False):
        panel.set(xlabel=unit, xscale="log")
    axes[0].set(ylabel="best validation accuracy")
    axes[0].legend(fontsize=8)
    return figure


def _overhead(config: ConfigDict, runs: list[Run]) -> tuple[Figure, Table]:
    figure, (axes,) = panels()
    trials = np.arange(config.rounds) + 1
    rows = []
    tenth = math.ceil(len(trials) / 10)
    for arm in config.arms:
        choosing = np.array([run["choosing"] for run in select(runs, arm=arm)])
        band(axes, trials, choosing, f"choosing a trial: {arm}")
        usual = np.median([run["evaluating"] for run in select(runs, arm=arm)], axis=1)
        early = choosing[:, :tenth].mean(axis=1)
        late = choosing[:, -tenth:].mean(axis=1)
        paper = {"naive": "4.5", "lazy": "about 1"}.get(arm, "none")
        slowdowns = [(each + late) / (each + early) for each in (usual, _PAPER_LENET_SECONDS)]
        rows.append([arm, *map(spread, [usual, early, late, *slowdowns]), paper])
    band(axes, trials, [run["evaluating"] for run in runs], "training", color="0.4")
    axes.set(xlabel="trial", ylabel="seconds", yscale="log")
    axes.legend(fontsize=8)
    header = ["arm", "seconds training", "seconds choosing, first tenth", "last tenth"]
    header += ["an iteration, last tenth over first", "had training taken the paper's 8 s"]
    header += ["paper, after 1,000"]
    return figure, Table("The time of an iteration.", header, rows)


def lenet(config: ConfigDict, session: Session) -> Report:
    check_choices("arm", config.arms, LAZY_ARMS)
    runs = _tune(config, session, networks.LeNet(), networks.LENET_SPACE, session.load(data.mnist))
    figure, table = _overhead(config, runs)
    return Report(
        _tables("table2", config, runs, _TABLE_2) | {"fig1": table},
        {"table2": _progress(config, runs), "fig1": figure},
    )


def resnet(config: ConfigDict, session: Session) -> Report:
    check_choices("arm", config.arms, [*LAZY_ARMS, *_BATCH_ARMS])
    try:
        model = networks.ResNet(config.depth, channels=config.channels)
    except ValueError as error:
        raise UsageError(str(error)) from None
    source = session.load(data.cifar10, prefer_subset=config.prefer_subset)
    runs = _tune(config, session, model, networks.SGD_SPACE, source)
    return Report(
        _tables("tables3_4", config, runs, {**_TABLE_3, **_TABLE_4}),
        {"tables3_4": _progress(config, runs)},
        [f"The network is ResNet-{config.depth}, with {config.channels} channels at first."],
    )
