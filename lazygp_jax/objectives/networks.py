"""The lazy GP paper's networks in Flax, and its search spaces for them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lazygp_jax import extras
from lazygp_jax.space.parameters import Float

extras.require("examples", "flax")

import flax.linen as nn  # noqa: E402

SGD_SPACE = {
    "lr": Float(1e-4, 0.1),
    "weight_decay": Float(0.0, 1e-3),
    "momentum": Float(0.0, 0.99),
}
LENET_SPACE = {"keep1": Float(0.01, 1.0), "keep2": Float(0.01, 1.0), **SGD_SPACE}
_TINY_SIDE = 4


def _max_pool(x: Array) -> Array:
    """Over 2 × 2 windows. On a CPU, this trains a fifth faster than `nn.max_pool`."""
    n, height, width, channels = x.shape
    whole = x[:, : height - height % 2, : width - width % 2]
    return whole.reshape(n, height // 2, 2, width // 2, 2, channels).max(axis=(2, 4))


def _convolve(x: Array, kernel: Array, strides: Any, padding: Any, **options: Any) -> Array:
    """On tiny images, a matrix product trains several times as fast as XLA's CPU convolution."""
    if max(x.shape[1:3]) > _TINY_SIDE:
        return jax.lax.conv_general_dilated(x, kernel, strides, padding, **options)
    padded = jnp.pad(x, [(0, 0), *padding, (0, 0)])
    rows, columns, _, features = kernel.shape
    height = padded.shape[1] - rows + 1
    width = padded.shape[2] - columns + 1
    shifts = [
        jax.lax.slice(
            padded, (0, i, j, 0), (len(x), i + height, j + width, x.shape[3]), (1, *strides, 1)
        )
        for i in range(rows)
        for j in range(columns)
    ]
    return jnp.concatenate(shifts, axis=-1) @ kernel.reshape(-1, features)


class LeNet(nn.Module):
    """LeNet-5 with dropout after both hidden dense layers. Small images want a smaller window."""

    window: int = 5
    n_classes: int = 10

    @nn.compact
    def __call__(self, images: Array, hyper: Mapping[str, Array], *, train: bool) -> Array:
        x, window = images, (self.window, self.window)
        unpadded = "VALID" if images.shape[1] >= 28 else "SAME"
        for features, padding in ((6, "SAME"), (16, unpadded)):
            x = nn.relu(nn.Conv(features, window, padding=padding)(x))
            x = _max_pool(x)
        x = x.reshape(len(x), -1)
        for features, keep in ((120, hyper["keep1"]), (84, hyper["keep2"])):
            x = nn.relu(nn.Dense(features)(x))
            if train:  # nn.Dropout branches on its rate, so a traced rate would not compile
                kept = jax.random.bernoulli(self.make_rng("dropout"), keep, x.shape)
                x = jnp.where(kept, x / keep, 0)
        return nn.Dense(self.n_classes)(x)


class ResNet(nn.Module):
    """He et al.'s residual network for CIFAR-10, of depth 6n + 2. Its shortcuts have no weights."""

    depth: int = 32
    n_classes: int = 10
    channels: int = 16  # of the first stage; each later one doubles them

    def __post_init__(self) -> None:
        if self.depth < 8 or self.depth % 6 != 2:
            raise ValueError(
                f"A ResNet's depth is 6n + 2 (8, 14, 20, 26, 32...), not {self.depth}."
            )
        super().__post_init__()

    @nn.compact
    def __call__(self, images: Array, hyper: Mapping[str, Array], *, train: bool) -> Array:
        def layer(x: Array, features: int, stride: int = 1) -> Array:
            x = nn.Conv(
                features,
                (3, 3),
                stride,
                padding=1,
                use_bias=False,
                kernel_init=nn.initializers.he_normal(),
                conv_general_dilated=_convolve,
            )(x)
            return nn.BatchNorm(use_running_average=not train, momentum=0.9)(x)

        x = nn.relu(layer(images, self.channels))
        for features in (self.channels, 2 * self.channels, 4 * self.channels):
            for _ in range(self.depth // 6):
                added = features - x.shape[-1]
                stride = 2 if added else 1
                shortcut = jnp.pad(x[:, ::stride, ::stride], [(0, 0)] * 3 + [(0, added)])
                x = nn.relu(shortcut + layer(nn.relu(layer(x, features, stride)), features))
        return nn.Dense(self.n_classes)(x.mean(axis=(1, 2)))
