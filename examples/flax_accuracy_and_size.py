"""Trades a Flax network's accuracy on handwritten digits against its number of weights.

Run it as `python examples/flax_accuracy_and_size.py [N_TRIALS]`. It saves the front as front.png.
"""

import functools
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import lazygp_jax as lgp

STEPS, BATCH = 600, 100

pixels, digits = load_digits(return_X_y=True)
x, x_valid, y, y_valid = train_test_split(pixels / 16, digits, train_size=1200, random_state=0)


class Network(nn.Module):
    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, images):
        for width in self.widths:
            images = nn.gelu(nn.Dense(width)(images))
        return nn.Dense(10)(images)


@functools.partial(jax.jit, static_argnums=0)
def fit(model, lr):
    images, labels, adam = jnp.asarray(x), jnp.asarray(y), optax.adam(lr)

    def loss(weights, rows):
        logits = model.apply(weights, images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def step(state, rows):
        updates, moments = adam.update(jax.grad(loss)(state[0], rows), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    weights = model.init(jax.random.key(0), images[:1])
    batches = jnp.arange(STEPS * BATCH).reshape(STEPS, BATCH) % len(x)
    (weights, _), _ = jax.lax.scan(step, (weights, adam.init(weights)), batches)
    return weights, jnp.mean(model.apply(weights, x_valid).argmax(-1) == y_valid)


def train(params):
    widths = tuple(params[name] for name in ("width1", "width2") if name in params)
    weights, accuracy = fit(Network(widths), params["lr"])
    return {"accuracy": accuracy, "size": sum(leaf.size for leaf in jax.tree.leaves(weights))}


def draw(study, path):
    def points(trials):
        return [[trial.metrics[name] for trial in trials] for name in ("size", "accuracy")]

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    complete = [trial for trial in study.trials if trial.state == "complete"]
    axes.plot(*points(complete), "o", color="0.7", label="each trial")
    axes.plot(*points(study.front), "o-", drawstyle="steps-pre", label="Pareto front")
    axes.set(xscale="log", xlabel="number of weights", ylabel="validation accuracy")
    axes.set_xticks([200, 500, 1000, 2000, 5000], ["200", "500", "1,000", "2,000", "5,000"])
    axes.minorticks_off()
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    space = {
        "lr": lgp.Float(1e-3, 0.3, log=True),
        "layers": lgp.Int(1, 2),
        "width1": lgp.Int(2, 128, log=True),
        "width2": lgp.Int(2, 128, log=True, when={"layers": [2]}),
    }
    study = lgp.Study(
        space,
        direction={"accuracy": "maximize", "size": "minimize"},
        thresholds={"accuracy": 0.7},  # anything less accurate is of no interest
        seed=0,
    )
    study.optimize(train, n_trials=int(sys.argv[1]) if sys.argv[1:] else 40)
    for trial in study.front:
        print(f"{trial.metrics['accuracy']:.3f} with {trial.metrics['size']:.0f} weights")
    draw(study, "front.png")
