"""An experiment's folder: what made it, and the result of every run that has finished."""

from __future__ import annotations

import importlib.metadata
import itertools
import json
import os
import platform
import shutil
import urllib.parse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from ml_collections import ConfigDict
from tqdm.auto import tqdm

from experiments.harness.settings import UsageError

Loaded = TypeVar("Loaded")
Run = dict[str, Any]

# These fields only choose which runs to do or how to show them, so finished runs stay valid.
_SELECTORS = {"arms", "datasets", "functions", "lags", "seeds", "starting_points", "step_sizes"}
_SELECTORS |= {"goal", "margins", "peers", "tasks"}
_PACKAGES = ("lazygp-jax", "jax", "jaxlib", "flax", "optax", "numpy", "scipy", "scikit-learn")


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda array: np.asarray(array).tolist()))


def _write_json(path: Path, value: Any, indent: int | None = None) -> None:
    """An interruption leaves the old file or the new one, never half of one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    partial.write_text(json.dumps(value, indent=indent) + "\n")
    partial.replace(path)


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text())
    except ValueError:
        raise UsageError(f"{path} is damaged. Delete it, and it will be made again.") from None


class Session:
    """Opens the folder, or refuses if its runs were made with other settings."""

    def __init__(
        self,
        folder: Path,
        name: str,
        size: str,
        config: ConfigDict,
        *,
        device: Any,
        data_dir: Path | None,
        overrides: Iterable[str] = (),
        fresh: bool = False,
        cpu_time: bool = False,
    ) -> None:
        self.folder, self.name, self.size = folder, name, size
        self.device, self.data_dir, self.overrides = device, data_dir, list(overrides)
        self.data: dict[str, str] = {}  # by loader, the copies that this invocation read
        self.cpu_time = cpu_time
        if fresh:
            for part in ("raw", "unfinished"):
                shutil.rmtree(folder / part, ignore_errors=True)
        self._manifest = {
            "name": name,
            "size": size,
            "config": _as_json(config.to_dict()),
            "seeds": [],
            "data": {},
            "device": f"{device.platform} ({device.device_kind})",
            "cpu_time": cpu_time,
            "versions": {"python": platform.python_version()}
            | {package: importlib.metadata.version(package) for package in _PACKAGES},
        }
        has_runs = any(folder.glob("raw/*.json")) or any(folder.glob("unfinished/*"))
        if has_runs and (folder / "config.json").exists():
            self._resume(_read_json(folder / "config.json"))
        self._save_manifest()

    def _resume(self, earlier: dict[str, Any]) -> None:
        before, now = earlier["config"], self._manifest["config"]
        for field in sorted((before.keys() | now.keys()) - _SELECTORS):
            self._check_same(field, before.get(field), now.get(field))
        self._check_same("the device", earlier["device"], self._manifest["device"])
        self._check_same("--cpu_time", earlier.get("cpu_time", False), self.cpu_time)
        self._manifest["data"] = earlier["data"]
        if earlier["versions"] != self._manifest["versions"]:
            self._manifest["earlier_versions"] = [earlier["versions"]]
        if older := earlier.get("earlier_versions"):
            self._manifest["earlier_versions"] = older + self._manifest.get("earlier_versions", [])

    def _check_same(self, what: str, before: Any, now: Any) -> None:
        if before != now:
            raise UsageError(
                f"{self.folder} holds runs made with {what} = {before}, and now it is {now}. "
                "Keep them by choosing another --output_dir, or discard them with --fresh."
            )

    def _save_manifest(self) -> None:
        _write_json(self.folder / "config.json", self._manifest, indent=2)

    def load(self, loader: Callable[..., Loaded], **options: Any) -> Loaded:
        """Call a loader of lazygp_jax.objectives.data, and record which copy it read."""
        loaded = loader(self.data_dir, **options)
        key, description = loader.__name__, loaded.description  # type: ignore[attr-defined]
        self._check_same("data", self._manifest["data"].setdefault(key, description), description)
        self.data[key] = description
        self._save_manifest()
        return loaded

    @staticmethod
    def _label(key: dict[str, Any]) -> str:
        parts = (f"{name}={urllib.parse.quote(str(value), safe='')}" for name, value in key.items())
        return ",".join(parts)

    def scratch(self) -> Path:
        """Where the current run may keep its state. It is removed once the run has finished."""
        self._scratch.mkdir(parents=True, exist_ok=True)
        return self._scratch

    def map(self, function: Callable[..., Run], /, **axes: Iterable[Any]) -> list[Run]:
        """`function(**key)` for each combination of the axes, unless its result is on disk.

        The function returns a dict of numbers, lists or arrays. Each result comes back as JSON
        gives it, joined with its key. The first axis varies slowest.
        """
        keys = [
            dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
        ]
        seeds = {key["seed"] for key in keys if "seed" in key}
        self._manifest["seeds"] = sorted(seeds.union(self._manifest["seeds"]))
        self._save_manifest()
        paths = [self.folder / "raw" / f"{self._label(key)}.json" for key in keys]
        waiting = [(key, path) for key, path in zip(keys, paths, strict=True) if not path.exists()]
        done = len(keys) - len(waiting)
        with tqdm(total=len(keys), initial=done, desc=self.name, unit="run") as bar:
            for key, path in waiting:
                bar.set_postfix_str(path.stem)
                self._scratch = self.folder / "unfinished" / path.stem
                _write_json(path, _as_json(key | function(**key)))
                shutil.rmtree(self._scratch, ignore_errors=True)
                bar.update()
        return [_read_json(path) for path in paths]
