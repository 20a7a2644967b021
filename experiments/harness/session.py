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

from experiments.harness import sources
from experiments.harness.usage import UsageError

Loaded = TypeVar("Loaded")
Run = dict[str, Any]

# These fields only choose which runs to do or how to show them, so finished runs stay valid.
_SELECTORS = {"arms", "datasets", "functions", "lags", "seeds", "starting_points", "step_sizes"}
_SELECTORS |= {"cases", "first_seed", "goal", "margins", "peers", "suites", "tasks", "tuners"}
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
    """Opens the folder, or refuses if its runs were made with other settings.

    With `code`, a digest of the sources, there is nothing to refuse: each run is filed under its
    code and settings, and is used again only with the same.
    """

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
        code: str | None = None,
    ) -> None:
        self.folder = folder
        self.name = name
        self.size = size
        self.device = device
        self.data_dir = data_dir
        self.overrides = list(overrides)
        self.data: dict[str, str] = {}  # by loader, the copies that this invocation read
        self.cpu_time = cpu_time
        if fresh:
            for part in ("raw", "unfinished"):
                shutil.rmtree(folder / part, ignore_errors=True)
        self._manifest: dict[str, Any] = {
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
        self._revision = {"revision": self._digest(code)} if code else {}
        self._manifest |= self._revision
        has_runs = any(folder.glob("raw/*.json")) or any(folder.glob("unfinished/*"))
        if has_runs and (folder / "config.json").exists():
            earlier = _read_json(folder / "config.json")
            if code:
                self._manifest["data"] = earlier["data"]
            else:
                self._resume(earlier)
        self._save_manifest()

    def _digest(self, code: str) -> str:
        fields = {k: v for k, v in self._manifest["config"].items() if k not in _SELECTORS}
        made_with = [self._manifest[part] for part in ("device", "cpu_time", "versions")]
        return sources.digest([json.dumps([code, fields, made_with]).encode()])

    def _resume(self, earlier: dict[str, Any]) -> None:
        before = earlier["config"]
        now = self._manifest["config"]
        for field in sorted((before.keys() | now.keys()) - _SELECTORS - {"experiment"}):
            self._check_same(field, before.get(field), now.get(field))
        self._check_same("the device", earlier["device"], self._manifest["device"])
        self._check_same("--cpu_time", earlier.get("cpu_time", False), self.cpu_time)
        self._manifest["data"] = earlier["data"]
        if earlier["versions"] != self._manifest["versions"]:
            self._manifest["earlier_versions"] = [earlier["versions"]]
        older = earlier.get("earlier_versions")
        if older:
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
        self._record_data(loader.__name__, loaded.description)  # type: ignore[attr-defined]
        return loaded

    def require_folder(self, folder: str) -> Path:
        """--data_dir, once it is known to hold `folder`: data that is not downloaded."""
        description = f"the folder {folder}/"
        if self.data_dir is None or not (self.data_dir / folder).is_dir():
            raise UsageError(f"This needs {description} under --data_dir; see docs/benchmarks.md.")
        self._record_data(description, description)
        return self.data_dir

    def _record_data(self, key: str, description: str) -> None:
        before = self._manifest["data"].setdefault(key, description)
        self._check_same("data", before, description)
        self.data[key] = description
        self._save_manifest()

    def _path(self, key: dict[str, Any]) -> Path:
        parts = (
            f"{name}={urllib.parse.quote(str(value), safe='')}"
            for name, value in (key | self._revision).items()
        )
        return self.folder / "raw" / f"{','.join(parts)}.json"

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
        paths = [self._path(key) for key in keys]
        waiting = [(key, path) for key, path in zip(keys, paths, strict=True) if not path.exists()]
        done = len(keys) - len(waiting)
        with tqdm(total=len(keys), initial=done, desc=self.name, unit="run") as bar:
            for key, path in waiting:
                bar.set_postfix_str(", ".join(map(str, key.values())))
                self._scratch = self.folder / "unfinished" / path.stem
                _write_json(path, _as_json(key | function(**key)))
                shutil.rmtree(self._scratch, ignore_errors=True)
                bar.update()
        return [_read_json(path) for path in paths]
