"""A Flax NNX script, written as Flax's tutorials teach, as a Trainable.

Each line that differs from the plain script ends in a comment, which gives what it was.
Run it as `python examples/trainable_nnx.py [N_TRIALS]`.
"""

import sys

import optax
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import lazygp_jax as lgp  # new

EPOCHS = 10
BATCH = 100

pixels, digits = load_digits(return_X_y=True)
dataset = train_test_split(pixels / 16, digits, train_size=1200, random_state=0)


class MLP(nnx.Module):
    def __init__(self, rngs):
        self.hidden = nnx.Linear(64, 64, rngs=rngs)
        self.norm = nnx.BatchNorm(64, momentum=0.9, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)
        self.out = nnx.Linear(64, 10, rngs=rngs)

    def __call__(self, x):
        return self.out(self.dropout(nnx.relu(self.norm(self.hidden(x)))))


def create(key, config):
    model = MLP(nnx.Rngs(key))
    tx = optax.adamw(config["lr"], weight_decay=config["decay"])
    return model, nnx.Optimizer(model, tx, wrt=nnx.Param)


def loss_fn(model, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(model(images), labels).mean()


@nnx.jit
def train_step(model, optimizer, images, labels):
    optimizer.update(model, nnx.grad(loss_fn)(model, images, labels))


def train_epoch(state, config, dataset):  # was: def train_epoch(model, optimizer, dataset):
    model, optimizer = state  # new
    x, x_valid, y, y_valid = dataset
    model.train()
    for start in range(0, len(x), BATCH):
        train_step(model, optimizer, x[start : start + BATCH], y[start : start + BATCH])
    model.eval()
    accuracy = (model(x_valid).argmax(-1) == y_valid).mean()
    return state, accuracy  # was: return accuracy


space = {"lr": lgp.Float(1e-4, 1, log=True), "decay": lgp.Float(1e-4, 1, log=True)}  # new
job = lgp.Trainable(create, train_epoch, data=dataset)  # new
study = lgp.Study(space, direction="maximize", max_steps=EPOCHS, seed=0)  # new
study.optimize(job, int(sys.argv[1]) if sys.argv[1:] else 32, n_parallel=8)  # was: a loop
model, optimizer = job.load(study)  # was: model, optimizer = create(key, config)
print(f"Accuracy {study.best.value:.4f} after {optimizer.step[...]} updates")  # was: the loop's
