"""Tunes a Flax network on handwritten digits, and pauses the runs that look poor.

The objective is a generator: after each epoch it saves a checkpoint with Orbax, and yields the
validation loss. A run that is paused or killed goes on from its checkpoint.
Run it as `python examples/flax_early_stopping.py [N_TRIALS [STOPPING]]`.
"""

import sys

import flax.linen as nn
import jax
import optax
import orbax.checkpoint as ocp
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


def checkpoints(trial):
    options = ocp.CheckpointManagerOptions(max_to_keep=1, enable_async_checkpointing=False)
    return ocp.CheckpointManager(trial.directory, options=options)


def latest(trial, params):
    """The epochs that the trial has saved, and its state after them."""
    weights = model.init(jax.random.key(trial.seed), x[:1])
    state = weights, optimiser(params).init(weights)
    with checkpoints(trial) as saved:
        if epoch := saved.latest_step():
            return epoch, saved.restore(epoch, args=ocp.args.StandardRestore(state))
    return 0, state


def train(params):
    done, state = latest(lgp.current(), params)
    if done > lgp.current().step:  # it was killed between saving and yielding
        yield lgp.Step(loss(state[0], x_valid, y_valid), done)
    with checkpoints(lgp.current()) as saved:
        for epoch in range(done + 1, EPOCHS + 1):
            state, validation_loss = run_epoch(state, jax.random.key(epoch), params)
            saved.save(epoch, args=ocp.args.StandardSave(state))
            yield lgp.Step(validation_loss, epoch)


if __name__ == "__main__":
    space = {
        "lr": lgp.Float(1e-4, 1.0, log=True),
        "beta1": lgp.Float(0.0, 0.99),
        "weight_decay": lgp.Float(1e-5, 1.0, log=True),
    }
    settings = {"max_steps": EPOCHS, "stopping": sys.argv[2] if sys.argv[2:] else "model"}
    study = lgp.Study(
        space, direction="minimize", seed=0, directory="flax_study", resumable=True, **settings
    )
    study.optimize(train, total_trials=int(sys.argv[1]) if sys.argv[1:] else 40)
    _, (weights, _) = latest(study.best, study.best.params)
    print(f"Best validation loss: {study.best.value:.4f}, with {study.best.params}")
    print(f"The loaded model's loss: {loss(weights, x_valid, y_valid):.4f}")
    print(f"Epochs: {study.steps_used} of {len(study.trials) * EPOCHS}")
