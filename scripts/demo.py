"""Tunes a small Flax network on scikit-learn's handwritten digits.

Eight runs train in one vmap. Each reports its accuracy every epoch, and hopeless ones are stopped.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from absl import app, flags, logging
from matplotlib.figure import Figure

import lazygp_jax as lgp
from lazygp_jax.objectives.digits import SPACE, Digits

N_TRIALS = flags.DEFINE_integer("n_trials", 50, "Training runs.", lower_bound=1)
EPOCHS = flags.DEFINE_integer("epochs", 20, "Epochs in a full run.", lower_bound=1)
PLOT = flags.DEFINE_string("plot", "results/demo.png", "Where to save the plot of the curves.")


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
    axes.set(xlabel="epoch", ylabel="validation accuracy", title="Handwritten digits")
    axes.legend(loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main(_: list[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    digits = Digits(EPOCHS.value)
    job = lgp.Trainable(digits.init, digits.step)
    study = lgp.Study(SPACE, direction="maximize", max_steps=EPOCHS.value, seed=0, keep_best=1)
    study.optimize(job, N_TRIALS.value, n_parallel=8)

    best = study.best
    print(f"Best trial: {best.id}, with", ", ".join(f"{k}={v:.3g}" for k, v in best.params.items()))
    print(f"Validation accuracy: {best.value:.4f}")
    print(f"Held-out test accuracy: {digits.accuracy(job.load(study), digits.test):.4f}")
    print(f"Epochs: {study.steps_used}, where full runs take {len(study.trials) * EPOCHS.value}")
    save_curves(study, Path(PLOT.value))
    print(f"Learning curves: {PLOT.value}")


if __name__ == "__main__":
    app.run(main)
