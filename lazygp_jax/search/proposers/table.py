"""Every proposer, by the name that its trials record. They are asked in this order."""

from __future__ import annotations

from collections.abc import Callable

from lazygp_jax.search.proposers import (
    custom,
    design,
    escape,
    repeat,
    transfer,
    trust_region,
    uniform,
    whole_space,
)
from lazygp_jax.search.proposers.base import Proposer, Setup

PROPOSERS: dict[str, Callable[[Setup], Proposer | None]] = {
    "custom": custom.build,
    "repeat": repeat.build,
    "transfer": transfer.build,
    "design": design.build,
    "screening": uniform.build_screening,
    "trust_region": trust_region.build,
    "escape": escape.build,
    "whole_space": whole_space.build,
    "random": uniform.build,
}
