"""The settings of the search."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from lazygp_jax.bo import recipe
from lazygp_jax.search.parts import Method
from lazygp_jax.search.schedulers import RULES
from lazygp_jax.space.parameters import is_finite_number


@dataclass(frozen=True)
class Options:
    """docs/reference.md explains each field."""

    strategy: Any = "gp"
    n_initial: int | None = None
    design: str = "spread"
    kernel: Any = "matern52"
    ard: bool = True
    raw_units: bool = False
    warp: bool = True
    fit_mean: bool = True
    lag: float | None = None
    kernel_prior: str = "lognormal"
    gamma_a: float = 1.0
    gamma_b: float = 0.001
    fit_restarts: int = 1
    acquisition: Any = "ei"
    xi: float = 0.0
    beta: float = recipe.BETA
    n_starts: int = recipe.N_STARTS
    escape: bool = True
    batch: str = "liar"
    gradients: str = "exact"
    prior_rate: float = 1.0
    prior_decay: str = "slow"
    device: str = "cpu"
    dtype: str = "float64"
    max_steps: int | None = None
    grace_steps: int = 0
    stopping: Any = "model"
    refit: str = "warm"
    prior_bandwidth: str = "wide"
    surrogate: str = "bounded"
    resumable: bool = False
    result: str = "auto"
    result_is_inferred: bool = False
    keep_best: int | None = None
    repeats: bool = False
    nested: bool = False
    compare: str = ""  # names, with commas between them
    without: str = ""
    parts: Any = None  # a method with proposers or links of the user's own

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            wanted = _requirement(field.name, value, field.default)
            if wanted:
                raise ValueError(f"Option {field.name!r} must be {wanted}, not {value!r}.")

    @property
    def compared(self) -> list[str]:
        return [name.strip() for name in self.compare.split(",") if name.strip()]

    def part(self, name: str) -> Any:
        """The option's name or function, or a ValueError if the study was opened without it."""
        part = getattr(self, name)
        if part == CUSTOM:
            raise self.absent(name)
        return part

    def of_the_model(self) -> Options:
        """Without the user's code that the model never calls, which may not be sendable."""
        return dataclasses.replace(self, strategy="gp", stopping="none", parts=None)

    @staticmethod
    def absent(name: str) -> ValueError:
        argument, what = ("preset", "method") if name == "parts" else (name, name)
        return ValueError(
            f"This study uses a {what} of your own, whose code is not stored. To go on, open "
            f"it from Python with Study(..., directory=..., {argument}=your_{what})."
        )


_CHOICES: dict[str, Collection[str]] = {
    "strategy": ("gp", "random"),
    "design": ("spread", "random"),
    "kernel": ("matern52", "matern32", "rbf"),
    "kernel_prior": ("lognormal", "gamma", "none"),
    "acquisition": ("ei", "pi", "ucb"),
    "batch": ("liar", "peaks"),
    "gradients": ("exact", "multikernel", "ignore"),
    "prior_decay": ("slow", "exponential"),
    "refit": ("warm", "fresh", "width"),
    "prior_bandwidth": ("wide", "adaptive"),
    "surrogate": ("bounded", "exact"),
    "result": ("auto", "last", "best"),
    "dtype": ("float64", "float32"),
    "stopping": RULES,
}
# The options that can hold a part of the user's own, and what that must be.
PARTS = {
    "strategy": "a function of the history and a random generator",
    "kernel": "a function of two points",
    "acquisition": "a function of the mean, the variance and the best",
    "stopping": "a function of a curve and the history",
    "parts": "a method from lazygp_jax.presets, which is given as the preset",
}
# No result depends on these.
FREE = ("device", "grace_steps", "stopping", "resumable", "keep_best", "repeats", "nested")
CUSTOM = "custom"  # stored in place of such a part, whose code never is
_LEAST_COUNTS = {
    "n_initial": 1,
    "lag": 1,
    "fit_restarts": 0,
    "n_starts": 1,
    "max_steps": 1,
    "grace_steps": 0,
    "keep_best": 1,
}


def is_part(value: Any) -> bool:
    is_code = callable(value) or hasattr(value, "suggest") or isinstance(value, Method)
    return is_code and not isinstance(value, type)


def storable(chosen: Mapping[str, Any]) -> dict[str, Any]:
    return {k: CUSTOM if k in PARTS and is_part(v) else v for k, v in chosen.items()}


def _requirement(name: str, value: Any, default: Any) -> str | None:
    """What the option should be, if it is not."""
    if value is default or (name == "lag" and value == math.inf):
        return None
    if name == "parts":
        return None if isinstance(value, Method) or value == CUSTOM else PARTS[name]
    if name == "compare":
        return None if isinstance(value, str) else "the name of a parameter, or a list of names"
    if name == "without":
        return None if isinstance(value, str) else "names of parts, such as 'trust_region,escape'"
    if name in PARTS and (is_part(value) or value == CUSTOM):
        return None
    if name in _CHOICES:
        own = f", or {PARTS[name]}" if name in PARTS else ""
        known = isinstance(value, str) and value in _CHOICES[name]
        return None if known else f"one of {list(_CHOICES[name])}{own}"
    if isinstance(default, bool):
        return None if isinstance(value, bool) else "True or False"
    if name == "device":
        return None if isinstance(value, str) else "a name such as 'cpu', 'gpu' or 'tpu:1'"
    if name in _LEAST_COUNTS:
        fine = is_finite_number(value) and isinstance(value, int) and value >= _LEAST_COUNTS[name]
        return None if fine else f"a whole number, {_LEAST_COUNTS[name]} or more"
    if name == "prior_rate":
        return None if is_finite_number(value) and 0 <= value <= 1 else "between 0 and 1"
    return None if is_finite_number(value) and value >= 0 else "a number, 0 or more"
