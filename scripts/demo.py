"""Tunes the lazy GP paper's five LeNet hyperparameters on scikit-learn's handwritten digits."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from absl import app, flags, logging
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import lazygp_jax as lgp
from lazygp_jax.objectives import networks, training

N_TRIALS = flags.DEFINE_integer("n_trials", 30, "Training runs.", lower_bound=1)
EPOCHS = flags.DEFINE_integer("epochs", 20, "Epochs in each run.", lower_bound=1)
PLOT = flags.DEFINE_string("plot", "results/demo.png", "Where to save the convergence plot.")


def split_digits() -> list[training.Examples]:
    """Training, validation and test sets: 60%, 20% and 20%."""
    pixels, labels = load_digits(return_X_y=True)
    images = (pixels.reshape(-1, 8, 8, 1) / 8 - 1).astype(np.float32)
    order = np.random.default_rng(0).permutation(len(labels))
    parts = np.split(order, [int(0.6 * len(order)), int(0.8 * len(order))])
    return [training.Examples(images[rows], labels[rows]) for rows in parts]


def save_convergence(study: lgp.Study, path: Path) -> None:
    values = np.array([trial.value for trial in study.trials], float)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(values, "o", alpha=0.6, label="each trial")
    axes.plot(np.fmax.accumulate(values), drawstyle="steps-post", label="best so far")
    axes.set(xlabel="trial", ylabel="validation accuracy", title="LeNet on handwritten digits")
    axes.legend(loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main(_: list[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    train, validation, test = split_digits()
    model = networks.LeNet(window=3)

    def accuracy_on(held_out: training.Examples, params: dict) -> float:
        variables = training.train(model, train, params, epochs=EPOCHS.value)
        return training.accuracy(model, variables, held_out, params)

    space = networks.LENET_SPACE | {"lr": lgp.Float(1e-4, 0.1, log=True)}
    study = lgp.Study(space, direction="maximize", seed=0)
    study.optimize(lambda params: accuracy_on(validation, params), N_TRIALS.value)

    best = study.best
    print(f"Best trial: {best.id}, with", ", ".join(f"{k}={v:.3g}" for k, v in best.params.items()))
    print(f"Validation accuracy: {best.value:.4f}")
    print(f"Held-out test accuracy: {accuracy_on(test, best.params):.4f}")
    save_convergence(study, Path(PLOT.value))
    print(f"Convergence plot: {PLOT.value}")


if __name__ == "__main__":
    app.run(main)
