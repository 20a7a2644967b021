"""A small Flax network on scikit-learn's handwritten digits, as a Trainable's two functions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lazygp_jax import extras
from lazygp_jax.space.parameters import Float

extras.require("examples", "flax", "sklearn")

import flax.linen as nn  # noqa: E402
from sklearn.datasets import load_digits  # noqa: E402

SPACE = {
    "lr": Float(1e-5, 1, log=True),
    "warm_up": Float(0.01, 0.5),
    "weight_decay": Float(1e-4, 3, log=True),
    "beta1": Float(0.5, 0.99),
    "keep": Float(0.2, 1),
}
_BATCH = 64

Hyper = Mapping[str, Any]


class Network(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, masks: Any = (1, 1)) -> jax.Array:
        for mask in masks:
            x = nn.relu(nn.Dense(128)(x)) * mask
        return nn.Dense(10)(x)


class Digits:
    """A step is an epoch, and gives the validation accuracy. The data is split 60 : 20 : 20."""

    def __init__(self, epochs: int) -> None:
        pixels, labels = load_digits(return_X_y=True)
        self._x, self._y = jnp.asarray(pixels / 8 - 1, jnp.float32), jnp.asarray(labels)
        order = np.random.default_rng(0).permutation(n := len(labels))
        self._train, self.validation, self.test = np.split(order, [int(0.6 * n), int(0.8 * n)])
        self._batches, self._epochs = len(self._train) // _BATCH, epochs

    def _optimiser(self, params: Hyper) -> optax.GradientTransformation:
        def rate(count: Any) -> jax.Array:
            t = (count + 1) / (self._batches * self._epochs)
            return (
                params["lr"] * jnp.minimum(t / params["warm_up"], 1) * jnp.cos(t * np.pi / 2) ** 2
            )

        return optax.adamw(rate, params["beta1"], weight_decay=params["weight_decay"])

    def init(self, key: jax.Array, params: Hyper) -> dict[str, Any]:
        key, own = jax.random.split(key)
        weights = Network().init(own, self._x[:1])
        return {"weights": weights, "moments": self._optimiser(params).init(weights), "key": key}

    def accuracy(self, state: dict[str, Any], rows: np.ndarray) -> jax.Array:
        logits: Any = Network().apply(state["weights"], self._x[rows])
        return jnp.mean(logits.argmax(1) == self._y[rows])

    def step(self, state: dict[str, Any], params: Hyper) -> tuple[dict[str, Any], jax.Array]:
        def loss(weights: Any, rows: jax.Array, key: jax.Array) -> jax.Array:
            # nn.Dropout branches on its rate, so it cannot take a traced one.
            masks = jax.random.bernoulli(key, params["keep"], (2, _BATCH, 128)) / params["keep"]
            logits: Any = Network().apply(weights, self._x[rows], masks)
            return optax.softmax_cross_entropy_with_integer_labels(logits, self._y[rows]).mean()

        def update(state: dict[str, Any], rows: jax.Array) -> tuple[dict[str, Any], None]:
            weights, (key, own) = state["weights"], jax.random.split(state["key"])
            gradient = jax.grad(loss)(weights, rows, own)
            changes, moments = self._optimiser(params).update(gradient, state["moments"], weights)
            weights = optax.apply_updates(weights, changes)
            return {"weights": weights, "moments": moments, "key": key}, None

        key, own = jax.random.split(state["key"])
        rows = jax.random.permutation(own, self._train)[: self._batches * _BATCH]
        state, _ = jax.lax.scan(update, state | {"key": key}, rows.reshape(-1, _BATCH))
        return state, self.accuracy(state, self.validation)
