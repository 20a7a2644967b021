"""A real Flax job with a warm-up and a cosine schedule, tuned against the clock."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import lazygp_jax as lgp
from experiments.benchmarks import curve_tuners
from experiments.harness.tables import markdown

EPOCHS, BATCH, ROWS = 20, 200, 4000
SECONDS = (5, 10, 15)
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


def job(data_dir: Path | None) -> Train:
    """An MLP on 4,000 MNIST digits at half size. It yields the loss on 2,000 others each epoch."""
    import flax.linen as nn
    import jax
    import optax

    from lazygp_jax.objectives import data

    images, labels = data.mnist(data_dir)[:2]
    rows = np.random.default_rng(0).permutation(len(labels))[: ROWS + 2000]
    pixels = images[rows].reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4), dtype=np.float32)
    x, y = jax.device_put((pixels.reshape(len(rows), -1) / pixels.max(), labels[rows]))

    class Network(nn.Module):
        @nn.compact
        def __call__(self, x: Any, masks: Any = (1, 1)) -> Any:
            return nn.Dense(10)(nn.relu(nn.Dense(128)(x * masks[0])) * masks[1])

    def loss(weights: Any, rows: Any, *masks: Any) -> Any:
        logits = Network().apply(weights, x[rows], *masks)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()

    def optimiser(p: Mapping[str, Any]) -> Any:
        def rate(step: Any) -> Any:
            share = (step + 1) / (EPOCHS * ROWS // BATCH)
            decay = 0.5 + 0.5 * jax.numpy.cos(np.pi * (share - p["warm_up"]) / (1 - p["warm_up"]))
            return p["lr"] * jax.numpy.where(share < p["warm_up"], share / p["warm_up"], decay)

        betas = 1 - p["one_less_beta1"], 1 - p["one_less_beta2"]
        return optax.adamw(rate, *betas, weight_decay=p["weight_decay"])

    @jax.jit
    def epoch(state: Any, number: Any, p: Mapping[str, Any]) -> Any:
        def step(state: Any, batch: Any) -> Any:
            (weights, moments), (rows, key) = state, batch
            draws = jax.numpy.split(jax.random.uniform(key, (BATCH, 196 + 128)), [196], axis=1)
            rates = p["input_dropout"], p["dropout"]
            masks = [(u >= rate) / (1 - rate) for u, rate in zip(draws, rates, strict=True)]
            gradient = jax.grad(loss)(weights, rows, masks)
            updates, moments = optimiser(p).update(gradient, moments, weights)
            return (optax.apply_updates(weights, updates), moments), None

        order = jax.random.permutation(key := jax.random.key(number), ROWS).reshape(-1, BATCH)
        state, _ = jax.lax.scan(step, state, (order, jax.random.split(key, len(order))))
        return state, loss(state[0], slice(ROWS, None))

    first = Network().init(jax.random.key(0), x[:1])
    start = first, optimiser(dict.fromkeys(SPACE, 0.1)).init(first)

    def train(params: Mapping[str, float]) -> Iterator[float]:
        state = start
        for number in range(EPOCHS):
            state, value = epoch(state, number, dict(params))
            yield float(value)

    return train


def race(who: str, train: Train, seed: int, seconds: Sequence[float]) -> list[float]:
    """The best complete run's loss at each time. The clock counts the tuner's own work too."""
    start, finished = time.perf_counter(), []
    tuner = curve_tuners.make(who, SPACE, seed, EPOCHS)
    while time.perf_counter() - start < seconds[-1]:
        handle, params = tuner.ask()
        for step, loss in enumerate(train(params), 1):
            if step == EPOCHS:
                tuner.tell(handle, loss)
                finished.append((time.perf_counter() - start, loss))
            elif tuner.report(handle, step, loss):
                break
    return [
        min([loss for at, loss in finished if at <= limit and loss >= 0], default=math.inf)
        for limit in seconds
    ]


def run(seeds: Sequence[int], data_dir: Path | None) -> str:
    train, labels = job(data_dir), {"lazygp": "ours", "tpe_hyperband": "TPE + Hyperband"}
    for who in labels:  # the job compiles, and each tuner's imports and compilation are done
        race(who, train, 2**20, [SECONDS[0]])
    found = np.array([[race(who, train, seed, SECONDS) for who in labels] for seed in seeds])
    rows = [
        [label, *(f"{loss:.4f}" for loss in np.median(found[:, i], axis=0))]
        for i, label in enumerate(labels.values())
    ]
    wins = (found[:, 0] < found[:, 1]).sum(axis=0)
    rows.append(["seeds in which ours is better", *(f"{n} of {len(seeds)}" for n in wins)])
    return markdown(["median validation loss", *(f"after {s} s" for s in SECONDS)], rows)
