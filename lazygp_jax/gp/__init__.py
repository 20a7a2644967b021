"""The lazy Gaussian process as pure functions, usable under jit, vmap and scan."""

from lazygp_jax.gp.fitting import Gamma, LogNormal, Priors, fit
from lazygp_jax.gp.kernels import Kernel, covariance
from lazygp_jax.gp.posterior import log_marginal_likelihood, predict, sample
from lazygp_jax.gp.state import State, append, init, truncate, with_values

__all__ = [
    "Gamma",
    "Kernel",
    "LogNormal",
    "Priors",
    "State",
    "append",
    "covariance",
    "fit",
    "init",
    "log_marginal_likelihood",
    "predict",
    "sample",
    "truncate",
    "with_values",
]
