"""Jobs that really train, each at sizes that cost about 1/64, 1/16, 1/4 and 1.

    job = jobs.load("width", data_dir)
    steps = job.train(params | job.ladder.small[0], seed=7)

A parameter named `one_minus_...` is 1 less a momentum, so that it can have a log scale.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from threadpoolctl import ThreadpoolController

from experiments.tasks.scaling import datasets, descent, networks
from experiments.tasks.scaling.descent import STEPS, Data, descend
from experiments.tasks.scaling.ladder import Ladder, Params, Size, log
from experiments.tasks.scaling.networks import Array, cross_entropy, layered, squared
from lazygp_jax import Categorical, Float, Int, Step

JUDGING_SEEDS = (0, 1, 2)  # which no study gets
_CLASSES = 10
_LETTERS = len(datasets.ALPHABET)
_BETA1 = 0.9
_BETA2 = 0.99
_WARM_UP = 0.1

_thread_pools = functools.cache(ThreadpoolController)


class Job(NamedTuple):
    space: dict[str, Any]  # without the sizes
    ladder: Ladder
    flops: Callable[[Size], float]  # of training, up to a factor that is the same at every size
    losses: Callable[[Params, Generator], Iterator[float]]

    def cost(self, size: Size) -> float:
        """Of a whole run, in full-size runs."""
        return self.flops(size) / self.flops(self.ladder.target)

    def train(self, params: Params, seed: int) -> Iterator[Step]:
        """`params` includes the sizes. A run that diverges ends with an infinite loss."""
        size = self.ladder.size_of(params)
        losses = self.losses({**params, **size}, np.random.default_rng(seed))
        for step in range(1, STEPS + 1):
            # More threads would be slower at these sizes, and would round differently.
            with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
                loss = next(losses)
            cost = self.cost(size) * step / STEPS
            if not math.isfinite(loss):
                yield Step(math.inf, step, STEPS, cost)
                return
            yield Step(loss, step, STEPS, cost)

    def final_loss(self, params: Params, seed: int) -> float:
        return [*self.train(params, seed)][-1].value

    def judge(self, params: Params) -> float:
        """The mean loss at full size, on fresh seeds."""
        at_target = {**params, **self.ladder.target}
        return float(np.mean([self.final_loss(at_target, seed) for seed in JUDGING_SEEDS]))


def _normal(rng: Generator, *shape: int, gain: float = 1.0) -> Array:
    fan_in = shape[-2]
    return rng.standard_normal(shape, np.float32) * (gain / math.sqrt(fan_in))


def _dense(rng: Generator, shapes: Sequence[tuple[int, int]], gain: float) -> list[Array]:
    layers = ((_normal(rng, m, n, gain=gain), np.zeros(n)) for m, n in shapes)
    return [array for layer in layers for array in layer]


def _chain(*widths: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(widths))


def _weight_count(shapes: Sequence[tuple[int, int]]) -> int:
    return sum(m * n for m, n in shapes)


def _batches(rng: Generator, data: Data, updates: int, batch: int) -> Array:
    return rng.integers(len(data.x), size=(updates, batch))


def width(folder: Path) -> Job:
    """An MLP on a table, in the standard parametrisation, with AdamW. It grows wider."""
    data = datasets.voices(folder)
    space = {
        "lr": log(1e-5, 1),
        "decay": log(1e-4, 3),
        "init": log(0.03, 5),
        "one_minus_beta1": log(0.01, 0.8),
        "warm_up": Float(0.02, 0.5),
    }

    def shapes(size: Params) -> list[tuple[int, int]]:
        return _chain(data.x.shape[1], *[size["width"]] * 3, 1)

    def losses(p: Params, rng: Generator) -> Iterator[float]:
        start = _dense(rng, shapes(p), p["init"])
        adamw = descent.adamw(1 - p["one_minus_beta1"], _BETA2, p["decay"])
        schedule = descent.triangle(p["lr"], p["warm_up"])
        batches = _batches(rng, data, updates=120, batch=64)
        return descend(layered, start, squared, data, adamw, schedule, batches)

    ladder = Ladder.of(width=(12, 28, 60, 128))
    return Job(space, ladder, lambda size: _weight_count(shapes(size)), losses)


def mup(folder: Path) -> Job:
    """An MLP on images, under μP with Adam. It grows wider, and its optimum should stay."""
    data = datasets.digits(folder)
    space = {
        "lr": log(1e-4, 3),
        "init": log(0.03, 10),
        "input_rate": log(0.01, 100),
        "output_rate": log(0.01, 100),
    }
    base_width = 32

    def shapes(size: Params) -> list[tuple[int, int]]:
        return _chain(data.x.shape[1], *[size["width"]] * 3, _CLASSES)

    def losses(p: Params, rng: Generator) -> Iterator[float]:
        *body, head, bias = _dense(rng, shapes(p), p["init"])
        start = [*body, np.zeros_like(head), bias]
        narrowing = base_width / p["width"]
        of_matrices = [p["input_rate"], narrowing, narrowing, narrowing * p["output_rate"]]
        factors = [factor for of_matrix in of_matrices for factor in (of_matrix, 1.0)]
        adam = descent.adamw(_BETA1, _BETA2, decay=0.0)
        schedule = descent.triangle(p["lr"], _WARM_UP)
        batches = _batches(rng, data, updates=100, batch=64)
        return descend(layered, start, cross_entropy, data, adam, schedule, batches, factors)

    ladder = Ladder.of(width=(8, 24, 56, 128))
    return Job(space, ladder, lambda size: _weight_count(shapes(size)), losses)


def depth(folder: Path) -> Job:
    """A residual network without normalisation, and SGD with momentum. It grows deeper."""
    stream = 32
    data = datasets.digit_components(folder, stream)
    space = {
        "lr": log(1e-4, 3),
        "one_minus_momentum": log(0.02, 1),
        "branch": log(0.01, 3),
        "init": log(0.03, 3),
        "decay": log(1e-6, 0.1),
    }

    def losses(p: Params, rng: Generator) -> Iterator[float]:
        blocks = _normal(rng, p["depth"], stream, stream, gain=p["init"])
        start = [blocks, np.zeros((stream, _CLASSES))]
        network = functools.partial(networks.residual, branch=p["branch"])
        sgd = descent.sgd(1 - p["one_minus_momentum"], p["decay"])
        schedule = descent.triangle(p["lr"], _WARM_UP)
        batches = _batches(rng, data, updates=50, batch=48)
        return descend(network, start, cross_entropy, data, sgd, schedule, batches)

    ladder = Ladder.of(depth=(1, 4, 16, 64))
    return Job(space, ladder, lambda size: stream * (size["depth"] * stream + _CLASSES), losses)


def length(folder: Path) -> Job:
    """An autoencoder of images, with Lion. It trains for longer."""
    x, _, x_valid, _ = datasets.digits(folder)
    data = Data(x, x, x_valid, x_valid)
    space = {
        "lr": log(1e-5, 0.3),
        "decay": log(1e-3, 10),
        "init": log(0.03, 5),
        "one_minus_beta2": log(1e-3, 0.5),
        "schedule": Categorical(["constant", "cosine", "triangle"]),
    }

    def losses(p: Params, rng: Generator) -> Iterator[float]:
        start = _dense(rng, _chain(x.shape[1], 16, x.shape[1]), p["init"])
        lion = descent.lion(_BETA1, 1 - p["one_minus_beta2"], p["decay"])
        schedules: dict[str, descent.Schedule] = {
            "constant": lambda done: p["lr"],
            "cosine": descent.cosine(p["lr"]),
            "triangle": descent.triangle(p["lr"], _WARM_UP),
        }
        batches = _batches(rng, data, p["updates"], batch=16)
        return descend(layered, start, squared, data, lion, schedules[p["schedule"]], batches)

    ladder = Ladder.of(updates=(20, 80, 320, 1280))
    return Job(space, ladder, lambda size: size["updates"], losses)


def width_and_tokens(folder: Path) -> Job:
    """A language model of three letters, with AdamW. It grows wider, and reads more."""
    x, y, x_valid, y_valid = datasets.letters(folder, length=3, n_valid=1000)
    data = Data(x, y[:, -1], x_valid, y_valid[:, -1])
    space = {
        "lr": log(1e-5, 1),
        "batch": Int(32, 256, log=True),
        "decay": log(1e-4, 3),
        "init": log(0.03, 10),
        "one_minus_beta2": log(1e-3, 0.5),
        "warm_up": Float(0.02, 0.6),
    }

    def shapes(size: Params) -> list[tuple[int, int]]:
        return _chain(x[0].size, size["width"], size["width"], _LETTERS)

    def losses(p: Params, rng: Generator) -> Iterator[float]:
        start = _dense(rng, shapes(p), p["init"])
        adamw = descent.adamw(_BETA1, 1 - p["one_minus_beta2"], p["decay"])
        schedule = descent.triangle(p["lr"], p["warm_up"])
        batches = _batches(rng, data, round(p["tokens"] / p["batch"]), p["batch"])
        return descend(layered, start, cross_entropy, data, adamw, schedule, batches)

    ladder = Ladder.of(width=(12, 22, 38, 64), tokens=(3000, 5600, 11_200, 22_400))
    return Job(space, ladder, lambda size: size["tokens"] * _weight_count(shapes(size)), losses)


def misleading(folder: Path) -> Job:
    """Kernel regression by random features and SGD. It gets more rows.

    The fewest rows can support only a smooth fit. With more, a narrow kernel and a light
    penalty do far better.
    """
    whole = datasets.voices(folder)
    space = {
        "lr": log(1e-3, 30),
        "one_minus_momentum": log(0.02, 1),
        "decay": log(1e-7, 1),
        "bandwidth": log(0.1, 100),
    }
    n_features = 256
    epochs = 10
    batch = 32

    def losses(p: Params, rng: Generator) -> Iterator[float]:
        frequencies = rng.standard_normal((whole.x.shape[1], n_features), np.float32)
        frequencies /= p["bandwidth"]
        phases = 2 * math.pi * rng.random(n_features, np.float32)

        def features(x: Array) -> Array:
            return math.sqrt(2 / n_features) * np.cos(x @ frequencies + phases)

        rows = p["rows"]
        data = Data(
            features(whole.x[:rows]), whole.y[:rows], features(whole.x_valid), whole.y_valid
        )
        start = [np.zeros((n_features, 1)), np.zeros(1)]
        sgd = descent.sgd(1 - p["one_minus_momentum"], p["decay"])
        batches = np.array([rng.permutation(rows) for _ in range(epochs)]).reshape(-1, batch)
        schedule = descent.cosine(p["lr"])
        no_bias = [1.0, 0.0]  # the targets are centred
        return descend(layered, start, squared, data, sgd, schedule, batches, no_bias)

    return Job(space, Ladder.of(rows=(64, 256, 1024, 4096)), lambda size: size["rows"], losses)


def convolutions(folder: Path) -> Job:
    """A convolutional network on images, and SGD with momentum. It gets more channels."""
    data = datasets.digit_patches(folder)
    space = {
        "lr": log(1e-4, 3),
        "one_minus_momentum": log(0.02, 1),
        "decay": log(1e-6, 0.1),
        "init": log(0.1, 5),
        "clip": log(0.03, 30),
    }
    patch = 9
    positions = (16, 4, 1, 1)  # at which each layer is applied

    def shapes(size: Params) -> list[tuple[int, int]]:
        channels = size["channels"]
        merging = (4 * channels, channels)
        return [(patch, channels), merging, merging, (channels, _CLASSES)]

    def flops(size: Size) -> float:
        return sum(times * m * n for times, (m, n) in zip(positions, shapes(size), strict=True))

    def losses(p: Params, rng: Generator) -> Iterator[float]:
        start = _dense(rng, shapes(p), p["init"])
        sgd = descent.clipped(descent.sgd(1 - p["one_minus_momentum"], p["decay"]), p["clip"])
        batches = _batches(rng, data, updates=100, batch=32)
        return descend(layered, start, cross_entropy, data, sgd, descent.cosine(p["lr"]), batches)

    return Job(space, Ladder.of(channels=(5, 13, 30, 64)), flops, losses)


def recurrence(folder: Path) -> Job:
    """A recurrent language model, with RMSprop. It grows wider, and trains for longer."""
    data = datasets.letters(folder, length=8, n_valid=150)
    space = {
        "lr": log(1e-5, 0.3),
        "decay": log(1e-4, 3),
        "loop_init": log(0.03, 3),
        "entry_init": log(0.1, 30),
    }

    def flops(size: Size) -> float:
        return size["updates"] * size["width"] * (size["width"] + 2 * _LETTERS)

    def losses(p: Params, rng: Generator) -> Iterator[float]:
        start = [
            _normal(rng, _LETTERS, p["width"], gain=p["entry_init"]),
            _normal(rng, p["width"], p["width"], gain=p["loop_init"]),
            *_dense(rng, [(p["width"], _LETTERS)], gain=1.0),
        ]
        rmsprop = descent.adamw(0.0, _BETA2, p["decay"])
        schedule = descent.cosine(p["lr"])
        batches = _batches(rng, data, p["updates"], batch=16)
        return descend(networks.recurrent, start, cross_entropy, data, rmsprop, schedule, batches)

    ladder = Ladder.of(width=(14, 24, 40, 64), updates=(20, 40, 80, 160))
    return Job(space, ladder, flops, losses)


def boosting(folder: Path) -> Job:
    """Gradient boosting with oblivious trees, on a table. It gets more rows."""
    data = datasets.voices(folder)
    space = {
        "lr": log(1e-3, 2),
        "l2": log(1e-2, 1e3),
        "row_share": Float(0.1, 1),
        "split_share": log(0.02, 1),
        "least_leaf": Int(1, 100, log=True),
    }
    tree_depth = 4
    trees_a_step = 3
    bins = 8
    edges = np.quantile(data.x, np.arange(1, bins) / bins, axis=0)
    n_valid = len(data.x_valid)
    x = np.concatenate([data.x_valid, data.x])
    y = np.concatenate([data.y_valid, data.y])[:, 0]
    goes_right = (x[:, None] > edges).reshape(len(x), -1).astype(np.float32)

    def tree(p: Params, rng: Generator, errors: Array) -> Array:
        """Its output for each row. The first rows validate, and it does not learn from them."""
        splits = goes_right[: len(errors)]
        rows = n_valid + np.flatnonzero(rng.random(p["rows"]) < p["row_share"])
        seen = splits[rows]
        leaves = np.zeros(len(errors), int)
        for level in range(tree_depth):
            member = (leaves[rows] == np.arange(2**level)[:, None]).astype(np.float32)
            by_leaf = np.concatenate([member * errors[rows], member])
            right = (by_leaf @ seen).reshape(2, len(member), -1)
            left = by_leaf.sum(1).reshape(2, -1, 1) - right
            gain = sum(
                np.where(count >= p["least_leaf"], total**2 / (count + p["l2"]), 0).sum(0)
                for total, count in (left, right)
            )
            is_offered = rng.random(splits.shape[1]) < p["split_share"]
            leaves = 2 * leaves + splits[:, np.argmax(np.where(is_offered, gain, -1))].astype(int)
        totals = np.bincount(leaves[rows], errors[rows], 2**tree_depth)
        counts = np.bincount(leaves[rows], minlength=2**tree_depth)
        return np.where(counts >= p["least_leaf"], totals / (counts + p["l2"]), 0)[leaves]

    def losses(p: Params, rng: Generator) -> Iterator[float]:
        errors = y[: n_valid + p["rows"]].copy()
        for _ in range(STEPS):
            for _ in range(trees_a_step):
                errors -= p["lr"] * tree(p, rng, errors)
            yield float(np.mean(errors[:n_valid] ** 2))

    return Job(space, Ladder.of(rows=(64, 256, 1024, 4096)), lambda size: size["rows"], losses)


_DEVELOPMENT = (width, mup, depth, length, width_and_tokens, misleading)
_ASIDE = (convolutions, recurrence, boosting)
NAMES = {
    "development": tuple(make.__name__ for make in _DEVELOPMENT),
    "aside": tuple(make.__name__ for make in _ASIDE),
}
FOLDERS = ("mnist", "parkinsons", "20news")


@functools.cache
def load(name: str, data_dir: Path | str) -> Job:
    makers = {make.__name__: make for make in (*_DEVELOPMENT, *_ASIDE)}
    return makers[name](Path(data_dir))
