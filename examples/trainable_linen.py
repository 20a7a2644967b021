"""A Flax Linen script, written as Flax's tutorials teach, as a Trainable.

Each line that differs from the plain script ends in a comment, which gives what it was.
Run it as `python examples/trainable_linen.py [N_TRIALS]`.
"""

import sys

import jax
import optax
from flax import linen as nn
from flax.training import train_state
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import lazygp_jax as lgp  # new

EPOCHS = 10
BATCH = 100
TRAINING_ROWS = 1200

pixels, digits = load_digits(return_X_y=True)
dataset = train_test_split(pixels / 16, digits, train_size=TRAINING_ROWS, random_state=0)


class MLP(nn.Module):
    @nn.compact
    def __call__(self, x, training):
        x = nn.relu(nn.Dense(64)(x))
        x = nn.Dropout(0.1, deterministic=not training)(x)
        return nn.Dense(10)(x)


class TrainState(train_state.TrainState):
    key: jax.Array


def create_train_state(key, config):
    params_key, state_key = jax.random.split(key)
    model = MLP()
    params = model.init(params_key, pixels[:1], training=False)["params"]
    schedule = optax.cosine_decay_schedule(config["lr"], EPOCHS * TRAINING_ROWS // BATCH)
    tx = optax.adamw(schedule, weight_decay=config["decay"])
    return TrainState.create(apply_fn=model.apply, params=params, tx=tx, key=state_key)


@jax.jit
def train_step(state, images, labels):
    def loss_fn(params):
        rngs = {"dropout": jax.random.fold_in(state.key, state.step)}
        logits = state.apply_fn({"params": params}, images, training=True, rngs=rngs)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    return state.apply_gradients(grads=jax.grad(loss_fn)(state.params))


def train_epoch(state, config, dataset):  # was: def train_epoch(state, dataset):
    x, x_valid, y, y_valid = dataset
    order = jax.random.permutation(jax.random.fold_in(state.key, state.step), len(x))
    for rows in order.reshape(-1, BATCH):
        state = train_step(state, x[rows], y[rows])
    logits = state.apply_fn({"params": state.params}, x_valid, training=False)
    return state, (logits.argmax(-1) == y_valid).mean()


space = {"lr": lgp.Float(1e-4, 1, log=True), "decay": lgp.Float(1e-4, 1, log=True)}  # new
job = lgp.Trainable(create_train_state, train_epoch, data=dataset)  # new
study = lgp.Study(space, direction="maximize", max_steps=EPOCHS, seed=0)  # new
study.optimize(job, int(sys.argv[1]) if sys.argv[1:] else 32, n_parallel=8)  # was: a loop
state = job.load(study)  # was: state = create_train_state(key, config)
print(f"Accuracy {study.best.value:.4f} after {state.step} updates")  # was: the loop's accuracy
