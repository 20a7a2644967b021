"""The lazy GP paper's networks in Flax, and its search spaces for them."""

from __future__ import annotations

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from lazygp_jax import extras
from lazygp_jax.search.parameters import Float

extras.require("examples", "flax")

import flax.linen as nn  # noqa: E402

SGD_SPACE = {
    "lr": Float(1e-4, 0.1),
    "weight_decay": Float(0.0, 1e-3),
    "momentum": Float(0.0, 0.99),
}
LENET_SPACE = {"keep1": Float(0.01, 1.0), "keep2": Float(0.01, 1.0), **SGD_SPACE}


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
            x = nn.max_pool(x, (2, 2), (2, 2))
        x = x.reshape(len(x), -1)
        for features, keep in ((120, hyper["keep1"]), (84, hyper["keep2"])):
            x = nn.relu(nn.Dense(features)(x))
            if train:  # nn.Dropout branches on its rate, so a traced rate would not compile
                kept = jax.random.bernoulli(self.make_rng("dropout"), keep, x.shape)
                x = jnp.where(kept, x / keep, 0)
        return nn.Dense(self.n_classes)(x)
