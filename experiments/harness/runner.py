"""Runs one config from its name to its report."""

from __future__ import annotations

import contextlib
import importlib
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from experiments.harness import clock, report, settings, sources
from experiments.harness.report import Report
from experiments.harness.session import Session
from experiments.harness.usage import UsageError
from lazygp_jax import extras
from lazygp_jax.objectives.data import DataError


def _device(name: str | None) -> Any:
    platform, _, index = (name or "").partition(":")
    try:
        return jax.local_devices(backend=platform or None)[int(index or 0)]
    except (RuntimeError, ValueError, IndexError):
        found = ", ".join(f"{d.platform}:{i}" for i, d in enumerate(jax.local_devices()))
        raise UsageError(f"JAX has no device {name!r} here. It found {found}.") from None


def _run(
    name: str,
    size: str,
    output_dir: Path,
    *,
    overrides: Sequence[str] = (),
    fields: Mapping[str, Any] | None = None,
    data_dir: Path | None = None,
    device: str | None = None,
    fresh: bool = False,
    cpu_time: bool = False,
) -> tuple[Report, Session]:
    config = settings.load(name, size, overrides, fields)
    owner = settings.owner(name)
    # A benchmark is run in order to judge changes to the code. A paper's runs can take days.
    is_benchmark = config.experiment.startswith("benchmarks.")
    session = Session(
        output_dir / owner / size,
        owner,
        size,
        config,
        device=_device(device),
        data_dir=data_dir,
        overrides=overrides,
        fresh=fresh,
        cpu_time=cpu_time,
        code=sources.of_project() if is_benchmark else None,
    )
    module, _, function = config.experiment.rpartition(".")
    experiment = getattr(importlib.import_module(f"experiments.{module}"), function)
    with jax.default_device(session.device), clock.using(cpu_time=cpu_time):
        return experiment(config, session), session


def reproduce(name: str, size: str, output_dir: Path, **options: Any) -> tuple[str, Path]:
    """Do the runs that are not yet in the folder. Returns the report's text, and the folder."""
    shown, session = _run(name, size, output_dir, **options)
    return report.write(shown, session, settings.summary(session.name)), session.folder


def print_afresh(name: str, fields: Mapping[str, Any], data_dir: str | None = None) -> Report:
    """Run a config with these fields changed, print its tables, and keep no runs."""
    data = Path(data_dir) if data_dir else None
    with tempfile.TemporaryDirectory() as folder:
        shown, _ = _run(name, "cpu", Path(folder), fields=fields, data_dir=data)
    for part in (*(table.grid() for table in shown.tables.values()), *shown.notes):
        print(part, end="\n\n", flush=True)
    return shown


@contextlib.contextmanager
def exit_on_mistakes() -> Iterator[None]:
    """A user's mistake ends the command with its message, and no traceback."""
    try:
        yield
    except (UsageError, extras.MissingExtra, DataError, OSError) as error:
        sys.exit(str(error))
