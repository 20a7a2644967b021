"""A preset is a short list of parts. Each part gives all the settings that it reads, so that no
default of ours can move a paper's method."""

from __future__ import annotations

import math
from typing import Any

Part = dict[str, Any]


def random_start(n_initial: int) -> Part:
    return {"design": "random", "n_initial": n_initial}


def textbook_gp(kernel: str, *, ard: bool = False, gradients: str = "exact") -> Part:
    """Exact, in the parameters' own units, with no warp and no fitted mean."""
    plain = {"surrogate": "exact", "raw_units": True, "warp": False, "fit_mean": False}
    return plain | {"kernel": kernel, "ard": ard, "gradients": gradients}


def kernel_fit(refit: str, *, lag: float = 1, restarts: int = 1, prior: str = "none") -> Part:
    gamma = {"gamma_a": 1.0, "gamma_b": 0.001}
    return {"refit": refit, "lag": lag, "fit_restarts": restarts, "kernel_prior": prior} | gamma


def expected_improvement(xi: float = 0.0) -> Part:
    return {"acquisition": "ei", "xi": xi, "beta": 2.0}


def whole_space(*, n_starts: int = 8, batch: str = "liar") -> Part:
    return {"escape": False, "n_starts": n_starts, "batch": batch}


def prior_weight(*, decay: str = "slow", bandwidth: str = "wide") -> Part:
    return {"prior_rate": 1.0, "prior_decay": decay, "prior_bandwidth": bandwidth}


def chain(*parts: Part) -> dict[str, Any]:
    return {name: value for part in parts for name, value in part.items()}


PRESETS = {
    "default": chain(),
    "lazy_paper": chain(
        random_start(1),
        textbook_gp("matern52"),
        kernel_fit("fresh", lag=math.inf),
        expected_improvement(xi=0.01),
        prior_weight(),
        whole_space(batch="peaks"),
    ),
    "thesis": chain(
        random_start(2),
        textbook_gp("matern52", ard=True),
        kernel_fit("fresh", restarts=10, prior="gamma"),
        expected_improvement(xi=0.001),
        prior_weight(),
        whole_space(n_starts=25),
    ),
    "accsmbo": chain(
        random_start(1),
        textbook_gp("rbf", gradients="multikernel"),
        kernel_fit("width"),
        expected_improvement(),
        prior_weight(decay="exponential", bandwidth="adaptive"),
        whole_space(),
    ),
}
