"""Optimisers, schedules, and the loop that trains a network with them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from experiments.tasks.scaling.networks import Array, Loss, Network

STEPS = 10  # validations in a run
Direction = Callable[[Array, Array], Array]  # weights, gradient -> what the rate multiplies
Schedule = Callable[[float], float]  # the share of the run that is done -> the rate

_EPSILON = 1e-8


class Data(NamedTuple):
    x: Array
    y: Array
    x_valid: Array
    y_valid: Array


def sgd(momentum: float, decay: float) -> Direction:
    velocity: Array | float = 0.0

    def direction(weights: Array, gradient: Array) -> Array:
        nonlocal velocity
        velocity = momentum * velocity + gradient + decay * weights
        return velocity

    return direction


def adamw(beta1: float, beta2: float, decay: float) -> Direction:
    """With `beta1` at 0, this is RMSprop."""
    mean: Array | float = 0.0
    square: Array | float = 0.0
    count = 0

    def direction(weights: Array, gradient: Array) -> Array:
        nonlocal mean, square, count
        count += 1
        mean = beta1 * mean + (1 - beta1) * gradient
        # The floor keeps a dead unit's moment from the denormal numbers, which are slow.
        square = beta2 * square + (1 - beta2) * (gradient * gradient + _EPSILON**2)
        unbiasing = math.sqrt(1 - beta2**count) / (1 - beta1**count)
        return unbiasing * mean / np.sqrt(square) + decay * weights

    return direction


def lion(beta1: float, beta2: float, decay: float) -> Direction:
    mean: Array | float = 0.0

    def direction(weights: Array, gradient: Array) -> Array:
        nonlocal mean
        signs = np.sign(beta1 * mean + (1 - beta1) * gradient)
        mean = beta2 * mean + (1 - beta2) * gradient
        return signs + decay * weights

    return direction


def clipped(inner: Direction, most: float) -> Direction:
    def direction(weights: Array, gradient: Array) -> Array:
        norm = float(np.linalg.norm(gradient))
        return inner(weights, gradient * (most / max(norm, most)))

    return direction


def triangle(peak: float, warm_up: float) -> Schedule:
    return lambda done: peak * min(done / warm_up, (1 - done) / (1 - warm_up))


def cosine(peak: float) -> Schedule:
    return lambda done: peak * (1 + math.cos(math.pi * done)) / 2


def descend(
    network: Network,
    start: Sequence[Array],
    loss: Loss,
    data: Data,
    direction: Direction,
    schedule: Schedule,
    batches: Array,
    rate_factors: Sequence[float] | None = None,
) -> Iterator[float]:
    """The validation loss after each tenth of `batches`, which holds row numbers [update, batch].

    `rate_factors` has a multiple of the rate for each array in `start`.
    """
    counts = [each.size for each in start]
    flat = np.concatenate(start, axis=None, dtype=np.float32)
    parts = np.split(flat, np.cumsum(counts)[:-1])
    weights = [part.reshape(each.shape) for part, each in zip(parts, start, strict=True)]
    factors = np.repeat(np.array(rate_factors, np.float32), counts) if rate_factors else 1.0
    for updates in np.array_split(np.arange(len(batches)), STEPS):
        for update in updates.tolist():
            rows = batches[update]
            outputs, backward = network(weights, data.x[rows])
            gradient = np.concatenate(backward(loss(outputs, data.y[rows])[1]), axis=None)
            rate = schedule((update + 0.5) / len(batches))
            flat -= rate * factors * direction(flat, gradient)
        yield loss(network(weights, data.x_valid)[0], data.y_valid)[0]
