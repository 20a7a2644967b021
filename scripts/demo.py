"""Tunes the lazy GP paper's five LeNet hyperparameters on scikit-learn's handwritten digits.

Each run reports its accuracy after every epoch, and hopeless ones are stopped early.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from absl import app, flags, logging
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import lazygp_jax as lgp
from lazygp_jax.objectives import networks, training

N_TRIALS = flags.DEFINE_integer("n_trials", 50, "Training runs.", lower_bound=1)
EPOCHS = flags.DEFINE_integer("epochs", 20, "Epochs in a full run.", lower_bound=1)
PLOT = flags.DEFINE_string("plot", "results/demo.png", "Where to save the plot of the curves.")


def split_digits() -> list[training.Examples]:
    """Training, validation and test sets: 60%, 20% and 20%."""
    pixels, labels = load_digits(return_X_y=True)
    images = (pixels.reshape(-1, 8, 8, 1) / 8 - 1).astype(np.float32)
    order = np.random.default_rng(0).permutation(len(labels))
    parts = np.split(order, [int(0.6 * len(order)), int(0.8 * len(order))])
    return [training.Examples(images[rows], labels[rows]) for rows in parts]


def save_curves(study: lgp.Study, path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    kinds = {
        "stopped early": ([t for t in study.trials if t.state == "stopped"], "0.6"),
        "complete": ([t for t in study.trials if t.state == "complete"], "C0"),
        "best": ([study.best], "C3"),
    }
    for label, (trials, colour) in kinds.items():
        for trial in trials:
            name = label if trial is trials[0] else None
            axes.plot(*np.transpose(trial.curve), ".-", color=colour, markevery=[-1], label=name)
    axes.set(xlabel="epoch", ylabel="validation accuracy", title="LeNet on handwritten digits")
    axes.legend(loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main(_: list[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    train, validation, test = split_digits()
    model = networks.LeNet(window=3)

    def objective(params: dict) -> Iterator[float]:
        run = training.train_by_epoch(model, train, params, epochs=EPOCHS.value)
        for variables in itertools.islice(run, 1, None):
            yield training.accuracy(model, variables, validation, params)

    space = networks.LENET_SPACE | {"lr": lgp.Float(1e-4, 0.1, log=True)}
    study = lgp.Study(space, direction="maximize", max_steps=EPOCHS.value, seed=0)
    study.optimize(objective, N_TRIALS.value)

    best = study.best
    print(f"Best trial: {best.id}, with", ", ".join(f"{k}={v:.3g}" for k, v in best.params.items()))
    print(f"Validation accuracy: {best.value:.4f}")
    variables = training.train(model, train, best.params, epochs=EPOCHS.value)
    print(f"Held-out test accuracy: {training.accuracy(model, variables, test, best.params):.4f}")
    print(f"Epochs: {study.steps_used}, where full runs take {len(study.trials) * EPOCHS.value}")
    save_curves(study, Path(PLOT.value))
    print(f"Learning curves: {PLOT.value}")


if __name__ == "__main__":
    app.run(main)
