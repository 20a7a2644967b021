"""A Flax network on MNIST at half size, with a warm-up and a cosine schedule."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import lazygp_jax as lgp
from lazygp_jax.objectives.data import Dataset

EPOCHS = 20
SPACE = {
    "lr": lgp.Float(1e-5, 1, log=True),
    "warm_up": lgp.Float(0.05, 0.4),
    "one_less_beta1": lgp.Float(0.01, 0.8, log=True),
    "one_less_beta2": lgp.Float(1e-4, 0.2, log=True),
    "weight_decay": lgp.Float(1e-4, 3, log=True),
    "dropout": lgp.Float(0, 0.8),
    "input_dropout": lgp.Float(0, 0.8),
}
Train = Callable[[Mapping[str, float]], Iterator[float]]

_BATCH = 200
_TRAINING_ROWS = 4000
_VALIDATION_ROWS = 2000
_SIDE = 14
_PIXELS = _SIDE**2
_HIDDEN = 128
_CLASSES = 10


class _Network(nn.Module):
    @nn.compact
    def __call__(self, x: Any, masks: Any = (1, 1)) -> Any:
        return nn.Dense(_CLASSES)(nn.relu(nn.Dense(_HIDDEN)(x * masks[0])) * masks[1])


def _optimiser(p: Mapping[str, Any]) -> Any:
    def rate(step: Any) -> Any:
        share = (step + 1) / (EPOCHS * _TRAINING_ROWS // _BATCH)
        decay = 0.5 + 0.5 * jnp.cos(np.pi * (share - p["warm_up"]) / (1 - p["warm_up"]))
        return p["lr"] * jnp.where(share < p["warm_up"], share / p["warm_up"], decay)

    betas = 1 - p["one_less_beta1"], 1 - p["one_less_beta2"]
    return optax.adamw(rate, *betas, weight_decay=p["weight_decay"])


def job(mnist: Dataset) -> Train:
    """It yields the validation loss after each epoch."""
    chosen = np.random.default_rng(0).permutation(len(mnist.y))[: _TRAINING_ROWS + _VALIDATION_ROWS]
    pixels = mnist.x[chosen].reshape(-1, _SIDE, 2, _SIDE, 2).mean(axis=(2, 4), dtype=np.float32)
    x = jax.device_put(pixels.reshape(-1, _PIXELS) / pixels.max())
    y = jax.device_put(mnist.y[chosen])

    def loss(weights: Any, rows: Any, *masks: Any) -> Any:
        logits = _Network().apply(weights, x[rows], *masks)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()

    @jax.jit
    def epoch(state: Any, number: Any, p: Mapping[str, Any]) -> Any:
        def step(state: Any, batch: Any) -> Any:
            weights, moments = state
            rows, key = batch
            draws = jax.random.uniform(key, (_BATCH, _PIXELS + _HIDDEN))
            by_layer = jnp.split(draws, [_PIXELS], axis=1)
            rates = p["input_dropout"], p["dropout"]
            masks = [(u >= rate) / (1 - rate) for u, rate in zip(by_layer, rates, strict=True)]
            gradient = jax.grad(loss)(weights, rows, masks)
            updates, moments = _optimiser(p).update(gradient, moments, weights)
            return (optax.apply_updates(weights, updates), moments), None

        key = jax.random.key(number)
        order = jax.random.permutation(key, _TRAINING_ROWS).reshape(-1, _BATCH)
        state, _ = jax.lax.scan(step, state, (order, jax.random.split(key, len(order))))
        return state, loss(state[0], slice(_TRAINING_ROWS, None))

    first = _Network().init(jax.random.key(0), x[:1])
    start = first, _optimiser(dict.fromkeys(SPACE, 0.1)).init(first)

    def train(params: Mapping[str, float]) -> Iterator[float]:
        state = start
        for number in range(EPOCHS):
            state, value = epoch(state, number, dict(params))
            yield float(value)

    return train
