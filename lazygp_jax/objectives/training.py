"""Trains an image classifier by SGD with momentum. Hyperparameters are traced, so that one
compilation serves every trial."""

from __future__ import annotations

import functools
from collections.abc import Mapping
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


def train(
    model: Any, data: Examples, params: Hyper, *, epochs: int, batch_size: int = 128, seed: int = 0
) -> Any:
    """The model's variables after training. The loop is Python's: on a CPU a scan is slower."""
    hyper, key, rng = _traced(params), jax.random.key(seed), np.random.default_rng(seed)
    n = len(data.labels)
    batch_size = min(batch_size, n)
    state = _start(model, key, data.images[:1], hyper)
    orders = [rng.permutation(n)[: n - n % batch_size] for _ in range(epochs)]
    for step, rows in enumerate(np.reshape(orders, (-1, batch_size))):
        batch = Examples(data.images[rows], data.labels[rows])
        state = train_step(model, state, key, np.int32(step), batch, hyper)
    return state[0]


def accuracy(model: Any, variables: Any, data: Examples, params: Hyper) -> float:
    hyper, parts = _traced(params), range(0, len(data.labels), 500)
    guesses = [_classify(model, variables, data.images[i : i + 500], hyper) for i in parts]
    return float(np.mean(np.concatenate(guesses) == data.labels))
