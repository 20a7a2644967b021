"""The parts of a search, and the named methods that are made of them.

A paper's method names every setting that it reads, so that no default of ours can move it.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

from lazygp_jax.bo import recipe
from lazygp_jax.core.history import History
from lazygp_jax.search.acquisition import links
from lazygp_jax.search.parts import Method, Part
from lazygp_jax.search.proposers import custom, defaults, repeat, scale, transfer, uniform
from lazygp_jax.search.proposers import design as designs
from lazygp_jax.search.proposers import escape as escapes
from lazygp_jax.search.proposers import trust_region as regions
from lazygp_jax.search.proposers import whole_space as climbs
from lazygp_jax.search.schedulers import Scheduler

__all__ = [
    "Method",
    "Part",
    "accsmbo",
    "acquisition",
    "default",
    "design",
    "gp",
    "halving",
    "kernel_fit",
    "kernel_prior",
    "lazy_paper",
    "median",
    "prior",
    "proposer",
    "stopping",
    "thesis",
    "whole_space",
]

# The surrogate


def gp(
    kernel: Any = "matern52",
    *,
    ard: bool = True,
    raw_units: bool = False,
    fit_mean: bool = True,
    surrogate: str = "bounded",
    gradients: str = "exact",
) -> Part:
    """The surrogate. `kernel` is a name, or your own function of two points."""
    settings = {
        "kernel": kernel,
        "ard": ard,
        "raw_units": raw_units,
        "fit_mean": fit_mean,
        "surrogate": surrogate,
        "gradients": gradients,
    }
    return Part("gp", settings, is_needed=True)


def kernel_fit(refit: str = "warm", *, lag: float | None = None, restarts: int = 1) -> Part:
    """When and how the kernel is fitted. Without this part, it never is."""
    settings = {"refit": refit, "lag": lag, "fit_restarts": restarts}
    return Part("kernel_fit", settings, otherwise={"lag": math.inf})


def kernel_prior(kind: str = "lognormal", *, gamma_a: float = 1.0, gamma_b: float = 0.001) -> Part:
    """The priors of a fit. Without this part, the likelihood alone is maximised."""
    settings = {"kernel_prior": kind, "gamma_a": gamma_a, "gamma_b": gamma_b}
    return Part("kernel_prior", settings, otherwise={"kernel_prior": "none"})


_WARP = Part("warp", {"warp": True}, otherwise={"warp": False})

# The criterion


def acquisition(kind: Any = "ei", *, xi: float = 0.0, beta: float = recipe.BETA) -> Part:
    """`kind` is "ei", "pi", "ucb", or a function of the mean, the variance and the best."""
    return Part("acquisition", {"acquisition": kind, "xi": xi, "beta": beta}, is_needed=True)


def prior(rate: float = 1.0, *, decay: str = "slow", bandwidth: str = "wide") -> Part:
    """Weighs the acquisition towards the study's defaults and its `prior`, if it has either."""
    settings = {"prior_rate": rate, "prior_decay": decay, "prior_bandwidth": bandwidth}
    return Part("prior", settings, otherwise={"prior_rate": 0.0}, link=links.near_prior)


def _margin_while_screening(scheduler: Scheduler, history: History) -> float:
    return recipe.SCREENING_MARGIN if scheduler.is_screening(history) else 0.0


_SCREENING_MARGIN = Part("screening_margin", margin=_margin_while_screening)
_FRONT = Part("front", is_needed=True, link=links.over_the_front)
_FEASIBILITY = Part("feasibility", link=links.feasible)
_SUCCESS = Part("chance_of_success", link=links.succeeding)
_COST = Part("cost", link=links.per_cost)

# The proposers


def design(n_initial: int | None = None) -> Part:
    """The trials before the model starts."""
    return Part("design", {"n_initial": n_initial}, is_needed=True, proposer=designs.build)


def whole_space(*, n_starts: int = recipe.N_STARTS, batch: str = "liar") -> Part:
    """The usual step: the acquisition's maximum."""
    return Part("whole_space", {"n_starts": n_starts, "batch": batch}, proposer=climbs.build)


def proposer(name: str, propose: Callable[..., Any]) -> Part:
    """Your own `propose(history, rng)`. It gives the next params, or None to pass its turn."""
    if not callable(propose):
        raise ValueError(f"A proposer is a function of the history and an rng, not {propose!r}.")
    return Part(name, proposer=functools.partial(custom.build_own, propose))


_LATIN_HYPERCUBE = Part("latin_hypercube", {"design": "spread"}, otherwise={"design": "random"})
_DEFAULTS = Part("defaults", proposer=defaults.build)
_STRATEGY = Part("custom", is_needed=True, proposer=custom.build)
_SCALE = Part("scale", is_needed=True, proposer=scale.build)
_REPEAT = Part("repeat", proposer=repeat.build)
_TRANSFER = Part("transfer", proposer=transfer.build)
_SCREENING = Part("screening", proposer=uniform.build_screening)
_TRUST_REGION = Part("trust_region", {"escape": True}, {"escape": False}, proposer=regions.build)
_ESCAPE = Part("escape", {"escape": True}, {"escape": False}, proposer=escapes.build)
_RANDOM = Part("random", is_needed=True, proposer=uniform.build)

# The scheduler


def stopping(rule: Any = "model") -> Part:
    """A rule's name, or your own function of a curve and the history. It needs `max_steps`."""
    settings = {} if rule == "model" else {"stopping": rule}
    return Part("stopping", settings, otherwise={"stopping": "none"})


def halving() -> Part:
    return stopping("halving")


def median() -> Part:
    return stopping("median")


# The methods


def default() -> Method:
    surrogate = gp(), _WARP, kernel_fit(), kernel_prior()
    criterion = acquisition(), _SCREENING_MARGIN, _FRONT, _FEASIBILITY, prior(), _SUCCESS, _COST
    first_trials = _DEFAULTS, _STRATEGY, _SCALE, _REPEAT, _TRANSFER, _LATIN_HYPERCUBE, design()
    later_trials = _SCREENING, _TRUST_REGION, _ESCAPE, whole_space(), _RANDOM
    return Method((*surrogate, *criterion, *first_trials, *later_trials, stopping()))


def _textbook(name: str, *parts: Part) -> Method:
    """Plain Bayesian optimisation from random first trials, with these parts in place of ours."""
    method = default().without("warp", "latin_hypercube", "trust_region", "escape")
    for part in parts:
        method = method.replacing(part.name, part)
    return dataclasses.replace(method, base=name)


_exact_gp = functools.partial(gp, surrogate="exact", raw_units=True, fit_mean=False)


def lazy_paper() -> Method:
    return _textbook(
        "lazy_paper",
        design(n_initial=1),
        _exact_gp("matern52", ard=False),
        kernel_fit("fresh", lag=math.inf),
        kernel_prior("none"),
        acquisition("ei", xi=0.01, beta=2.0),
        whole_space(n_starts=8, batch="peaks"),
    )


def thesis() -> Method:
    return _textbook(
        "thesis",
        design(n_initial=2),
        _exact_gp("matern52", ard=True),
        kernel_fit("fresh", lag=1, restarts=10),
        kernel_prior("gamma", gamma_a=1.0, gamma_b=0.001),
        acquisition("ei", xi=0.001, beta=2.0),
        whole_space(n_starts=25),
    )


def accsmbo() -> Method:
    return _textbook(
        "accsmbo",
        design(n_initial=1),
        _exact_gp("rbf", ard=False, gradients="multikernel"),
        kernel_fit("width", lag=1),
        kernel_prior("none"),
        acquisition("ei", xi=0.0, beta=2.0),
        prior(decay="exponential", bandwidth="adaptive"),
        whole_space(n_starts=8),
    )


def settings_of(method: Method) -> dict[str, Any]:
    """Those of its parts, and of the default's parts that it lacks."""
    settings: dict[str, Any] = {}
    for part in default():
        if part.name not in method.names:
            settings |= part.otherwise
    for part in method:
        settings |= part.settings
    return settings


METHODS = {make.__name__: make() for make in (default, lazy_paper, thesis, accsmbo)}
PRESETS = {name: settings_of(method) for name, method in METHODS.items()}
