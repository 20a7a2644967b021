"""AccSMBO's meta-acquisition: weight the acquisition by where good settings were found before."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax.acquisition.domain import Domain


class Density(NamedTuple):
    """A mixture with a bump at each centre. Along a category a bump puts the share
    `loyalty` on its centre's choice, and along a NaN coordinate it is flat."""

    centres: Array  # [k, d]
    bandwidth: Array  # [d], or [k, d] for a width of each bump's own
    loyalty: ArrayLike


def log_density(density: Density, domain: Domain, x: Array) -> Array:
    """The log of the density at x [m, d], as a multiple of the uniform one on the domain."""
    centres, width = jnp.nan_to_num(density.centres), density.bandwidth
    normal = jax.scipy.stats.norm
    inside = normal.cdf(domain.upper, centres, width) - normal.cdf(domain.lower, centres, width)
    bump = normal.logpdf(x[:, None], centres, width) + jnp.log(
        (domain.upper - domain.lower) / inside
    )
    choice = jnp.log1p(density.loyalty * (domain.levels * (x[:, None] == centres) - 1))
    terms = jnp.where(jnp.isnan(density.centres), 0, jnp.where(domain.categorical, choice, bump))
    return jax.nn.logsumexp(terms.sum(-1), axis=1) - jnp.log(len(centres))


def log_weight(log_p: Array, strength: ArrayLike) -> Array:
    """log(strength * p + 1 - strength). In the paper, strength is rate * exp(-epoch)."""
    return jnp.logaddexp(jnp.log(strength) + log_p, jnp.log1p(-jnp.asarray(strength)))
