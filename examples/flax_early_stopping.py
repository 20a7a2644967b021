"""Tunes a Flax network on handwritten digits, and stops hopeless runs early.

The objective is a generator: it yields the validation loss after each epoch.
Run it as `python examples/flax_early_stopping.py [N_TRIALS]`.
"""

import sys

import flax.linen as nn
import jax
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import lazygp_jax as lgp

EPOCHS, BATCH = 30, 100

pixels, digits = load_digits(return_X_y=True)
x, x_valid, y, y_valid = train_test_split(pixels / 16, digits, train_size=1200, random_state=0)
model = nn.Sequential([nn.Dense(64), nn.relu, nn.Dense(10)])


def loss(weights, images, labels):
    logits = model.apply(weights, images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def optimiser(params):
    return optax.adamw(params["lr"], params["beta1"], weight_decay=params["weight_decay"])


@jax.jit  # The params are arguments, so one compilation serves every trial.
def run_epoch(state, key, params):
    def step(state, rows):
        weights, moments = state
        gradient = jax.grad(loss)(weights, images[rows], labels[rows])
        updates, moments = optimiser(params).update(gradient, moments, weights)
        return (optax.apply_updates(weights, updates), moments), None

    images, labels = jax.numpy.asarray(x), jax.numpy.asarray(y)
    state, _ = jax.lax.scan(step, state, jax.random.permutation(key, len(x)).reshape(-1, BATCH))
    return state, loss(state[0], x_valid, y_valid)


def train(params):
    weights = model.init(jax.random.key(0), x[:1])
    state = weights, optimiser(params).init(weights)
    for epoch in range(EPOCHS):
        state, validation_loss = run_epoch(state, jax.random.key(epoch), params)
        yield validation_loss


if __name__ == "__main__":
    space = {
        "lr": lgp.Float(1e-4, 1.0, log=True),
        "beta1": lgp.Float(0.0, 0.99),
        "weight_decay": lgp.Float(1e-5, 1.0, log=True),
    }
    study = lgp.Study(space, direction="minimize", max_steps=EPOCHS, seed=0)
    study.optimize(train, n_trials=int(sys.argv[1]) if sys.argv[1:] else 40)
    print(f"Best validation loss: {study.best.value:.4f}, with {study.best.params}")
    print(f"Epochs: {study.steps_used} of {len(study.trials) * EPOCHS}")
