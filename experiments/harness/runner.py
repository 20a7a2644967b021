"""Runs one config from its name to its report."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from experiments.harness import clock, report, settings
from experiments.harness.session import Session
from experiments.harness.settings import UsageError


def _device(name: str | None) -> Any:
    platform, _, index = (name or "").partition(":")
    try:
        return jax.local_devices(backend=platform or None)[int(index or 0)]
    except (RuntimeError, ValueError, IndexError):
        found = ", ".join(f"{d.platform}:{i}" for i, d in enumerate(jax.local_devices()))
        raise UsageError(f"JAX has no device {name!r} here. It found {found}.") from None


def reproduce(
    name: str,
    size: str,
    output_dir: Path,
    *,
    overrides: Sequence[str] = (),
    data_dir: Path | None = None,
    device: str | None = None,
    fresh: bool = False,
    cpu_time: bool = False,
) -> tuple[str, Path]:
    """Do the runs that are not yet in the folder. Returns the report's text, and the folder."""
    config, name = settings.load(name, size, overrides), settings.owner(name)
    session = Session(
        output_dir / name / size,
        name,
        size,
        config,
        device=_device(device),
        data_dir=data_dir,
        overrides=overrides,
        fresh=fresh,
        cpu_time=cpu_time,
    )
    module, _, function = config.experiment.rpartition(".")
    experiment = getattr(importlib.import_module(f"experiments.{module}"), function)
    with jax.default_device(session.device), clock.using(cpu_time=cpu_time):
        shown = experiment(config, session)
    return report.write(shown, session, settings.summary(name)), session.folder
