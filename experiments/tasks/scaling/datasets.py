"""The live jobs' data, made small enough that a run takes a fraction of a second."""

from __future__ import annotations

import bz2
import functools
import itertools
import json
import re
from pathlib import Path

import numpy as np

from experiments.tasks.scaling.descent import Data
from experiments.tasks.scaling.networks import Array
from lazygp_jax.objectives import data

ALPHABET = " abcdefghijklmnopqrstuvwxyz"
_IMAGES = 20_000
_POSTS = 3000
_EVERY_NTH_POST = 10
_HEADER_WORDS = 40
_WINDOWS = 40_000


def _split(x: Array, y: Array, n_valid: int) -> Data:
    order = np.random.default_rng(0).permutation(len(x))
    valid = order[:n_valid]
    train = order[n_valid:]
    return Data(x[train], y[train], x[valid], y[valid])


def _standardised(x: Array) -> Array:
    return ((x - x.mean(0)) / x.std(0)).astype(np.float32)


@functools.cache
def _images(folder: Path) -> tuple[Array, Array]:
    images, labels = data.mnist(folder)[:2]
    pixels = images[:_IMAGES].reshape(-1, 28, 28).astype(np.float32)
    return pixels / pixels.max(), labels[:_IMAGES].astype(int)


def _pooled(images: Array, side: int) -> Array:
    block = images.shape[1] // side
    return images.reshape(-1, side, block, side, block).mean(axis=(2, 4))


@functools.cache
def digits(folder: Path) -> Data:
    """MNIST at 7 by 7."""
    images, labels = _images(folder)
    pixels = _pooled(images, 7).reshape(len(images), -1)
    return _split((pixels - pixels.mean(0)) / pixels.std(), labels, n_valid=600)


@functools.cache
def digit_components(folder: Path, count: int) -> Data:
    """The first principal components of `digits`."""
    x, y, x_valid, y_valid = digits(folder)
    axes = np.linalg.eigh(x.T @ x)[1][:, -count:]
    axes *= np.sign(axes.sum(0))  # whichever way the solver turned them
    return Data(x @ axes, y, x_valid[:300] @ axes, y_valid[:300])


@functools.cache
def digit_patches(folder: Path) -> Data:
    """MNIST at 12 by 12, as 16 patches of 3 by 3. Each four in a row make a square."""
    images, labels = _images(folder)
    pixels = _pooled(images[:, 2:-2, 2:-2], 12)
    pixels = (pixels - pixels.mean()) / pixels.std()
    patches = pixels.reshape(-1, 2, 2, 3, 2, 2, 3).transpose(0, 1, 4, 2, 5, 3, 6)
    return _split(patches.reshape(len(images), -1), labels, n_valid=400)


@functools.cache
def voices(folder: Path) -> Data:
    """Parkinsons Telemonitoring."""
    x, y = data.parkinsons(folder)[:2]
    return _split(_standardised(x), _standardised(y[:, None]), n_valid=600)


@functools.cache
def _letter_codes(folder: Path) -> Array:
    with bz2.open(folder / "20news/20news_bydate.jsonl.bz2", "rt") as file:
        lines = itertools.islice(file, 0, _POSTS, _EVERY_NTH_POST)
        posts = [json.loads(line)["text"].lower() for line in lines]
    words = (word for post in posts for word in re.findall("[a-z]+", post)[_HEADER_WORDS:])
    return np.array([ALPHABET.index(letter) for letter in " ".join(words)])


@functools.cache
def letters(folder: Path, length: int, n_valid: int) -> Data:
    """Stretches of 20 Newsgroups, one-hot, that do not overlap. Each letter's label is the next."""
    codes = _letter_codes(folder)
    count = min(_WINDOWS, len(codes) // (length + 1))
    windows = codes[: count * (length + 1)].reshape(count, -1)
    one_hot = np.eye(len(ALPHABET), dtype=np.float32)
    return _split(one_hot[windows[:, :-1]], windows[:, 1:], n_valid)
