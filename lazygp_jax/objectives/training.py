"""Trains an image classifier by SGD with momentum. Hyperparameters are traced, so that one
compilation serves every trial."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

Hyper = Mapping[str, Any]


class Examples(NamedTuple):
    images: np.ndarray  # float32 [n, height, width, channels]
    labels: np.ndarray

    def take(self, rows: np.ndarray | slice) -> Examples:
        return Examples(self.images[rows], self.labels[rows])


def _optimiser(hyper: Hyper) -> optax.GradientTransformation:
    return optax.chain(
        optax.add_decayed_weights(hyper["weight_decay"]), optax.sgd(hyper["lr"], hyper["momentum"])
    )


def _traced(params: Hyper) -> dict[str, Array]:
    return {name: jnp.float32(value) for name, value in params.items()}


@functools.partial(jax.jit, static_argnums=0)
def _start(model: Any, key: Array, images: Array, hyper: Hyper) -> tuple[Any, Any]:
    variables = model.init(key, images, hyper, train=False)
    return variables, _optimiser(hyper).init(variables["params"])


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def train_step(
    model: Any, state: tuple[Any, Any], key: Array, step: Array, batch: Examples, hyper: Hyper
) -> tuple[Any, Any]:
    variables, momentum = state

    def loss(weights: Any) -> tuple[Array, Any]:
        logits, statistics = model.apply(
            variables | {"params": weights},
            batch.images,
            hyper,
            train=True,
            rngs={"dropout": jax.random.fold_in(key, step)},
            mutable=["batch_stats"],
        )
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels)
        return losses.mean(), statistics

    gradient, statistics = jax.grad(loss, has_aux=True)(variables["params"])
    updates, momentum = _optimiser(hyper).update(gradient, momentum, variables["params"])
    return {**statistics, "params": optax.apply_updates(variables["params"], updates)}, momentum


@functools.partial(jax.jit, static_argnums=0)
def _classify(model: Any, variables: Any, images: Array, hyper: Hyper) -> Array:
    return model.apply(variables, images, hyper, train=False).argmax(-1)


def train_by_epoch(
    model: Any, data: Examples, params: Hyper, *, epochs: int, batch_size: int = 128, seed: int = 0
) -> Iterator[Any]:
    """The model's variables at the start and after each epoch, each valid until the next.

    The loop is Python's: on a CPU a scan is slower.
    """
    hyper, key, rng = _traced(params), jax.random.key(seed), np.random.default_rng(seed)
    n, steps = len(data.labels), itertools.count()
    batch_size = min(batch_size, n)
    # With JAX's usual generator, a deep network's initialisers take far longer to compile.
    state = _start(model, jax.random.key(seed, impl="rbg"), data.images[:1], hyper)
    yield state[0]
    for _ in range(epochs):
        for rows in rng.permutation(n)[: n - n % batch_size].reshape(-1, batch_size):
            state = train_step(model, state, key, np.int32(next(steps)), data.take(rows), hyper)
        yield state[0]


def train(
    model: Any, data: Examples, params: Hyper, *, epochs: int, batch_size: int = 128, seed: int = 0
) -> Any:
    """The model's variables after training."""
    *_, last = train_by_epoch(model, data, params, epochs=epochs, batch_size=batch_size, seed=seed)
    return last


def accuracy(model: Any, variables: Any, data: Examples, params: Hyper) -> float:
    hyper, parts = _traced(params), range(0, len(data.labels), 500)
    guesses = [_classify(model, variables, data.images[i : i + 500], hyper) for i in parts]
    return float(np.mean(np.concatenate(guesses) == data.labels))


def cross_validate(
    model: Any,
    data: Examples,
    params: Hyper,
    *,
    folds: int,
    epochs: int,
    batch_size: int = 128,
    seed: int = 0,
) -> float:
    """The mean accuracy on each of `folds` equal parts, after training on the others.

    The seed fixes the parts, so every trial meets the same ones. Up to `folds` - 1 rows are left
    out, because parts of unequal size would each be compiled for.
    """
    n = len(data.labels)
    if not 2 <= folds <= n:
        raise ValueError(f"folds must be from 2 to the number of examples ({n}), not {folds}.")
    parts = np.random.default_rng(seed).permutation(n)[: n - n % folds].reshape(folds, -1)
    scores = []
    for fold, held_out in enumerate(parts):
        rest = data.take(np.delete(parts, fold, axis=0).ravel())
        variables = train(model, rest, params, epochs=epochs, batch_size=batch_size, seed=seed)
        scores.append(accuracy(model, variables, data.take(held_out), params))
    return float(np.mean(scores))
