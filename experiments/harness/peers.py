"""The peers' runs, kept on disk in one file for each benchmark.

A run is used again only with the same version of the peer, and on the same task. A task is known
by what it does: its space, its budget, and its results at a few fixed points.
"""

from __future__ import annotations

import functools
import importlib.metadata
import json
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lazygp_jax import extras
from lazygp_jax.space.encoding import Space

FOLDER = Path(__file__).parent / "peer_results"
_PACKAGES = {"smac": ["smac"], "cma_es": ["optuna", "cmaes"]}  # every other peer is Optuna's
_FIXED_POINTS = 3


def fingerprint(space: Mapping[str, Any], evaluate: Callable[[Any], Any], *budget: Any) -> str:
    known = Space(space)
    points = map(known.from_unit, np.random.default_rng(0).random((_FIXED_POINTS, len(known))))
    # Few digits, since another processor rounds differently.
    results = [f"{value:.3g}" for params in points for value in np.ravel(evaluate(params))]
    axes = [[float(f"{part:.6g}") for part in axis] for axis in known.axes]
    description = json.dumps([[*known], axes, results, budget])
    return f"{zlib.crc32(description.encode()):08x}"


@functools.cache
def _versions(peer: str) -> str:
    packages = _PACKAGES.get(peer, ["optuna"])
    extras.require("dev", *packages)
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)


@functools.cache
def _read(path: Path) -> dict[tuple, Any]:
    lines = path.read_text().splitlines() if path.exists() else []
    return {tuple(key): result for key, result in map(json.loads, lines)}


def kept(
    benchmark: str, peer: str, task: tuple[str, str], seed: int, run: Callable[[], Any]
) -> Any:
    """What `run` returns, or returned before. `task` is a name and a fingerprint."""
    path = FOLDER / f"{benchmark}.jsonl"
    key = (peer, _versions(peer), *task, seed)
    known = _read(path)
    if key not in known:
        known[key] = run()
        with path.open("a") as file:
            file.write(json.dumps([key, known[key]], separators=(",", ":")) + "\n")
    return known[key]
