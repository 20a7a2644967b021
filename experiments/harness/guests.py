"""A researcher's own tuner, or variant of ours, loaded from FILE.py:NAME."""

from __future__ import annotations

import functools
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from experiments.harness import sources
from experiments.harness.tuners import Entry, Params, Setup
from experiments.harness.usage import UsageError, check_choice
from lazygp_jax import presets
from lazygp_jax.space.encoding import Space

_KINDS = (
    "A tuner is a presets.Method, a dict of a Study's settings, or a class or function that takes "
    "a setup and gives an object with ask() and tell(handle, value). See docs/benchmarks.md."
)


class _Run:
    """A run's identity, since a guest's own handles need be neither distinct nor hashable."""

    def __init__(self, handle: Any) -> None:
        self.handle = handle


class _Checked:
    """A guest's tuner, held to the interface and to the space."""

    def __init__(self, address: str, make: Callable[[Setup], Any], setup: Setup) -> None:
        self._address = address
        self._space = Space(setup.space)
        self._tuner = make(setup)
        self._require("ask")
        self._require("tell")

    def _require(self, method: str) -> None:
        if not callable(getattr(self._tuner, method, None)):
            kind = type(self._tuner).__name__
            raise UsageError(f"{self._address} gave a {kind}, which has no {method}(). {_KINDS}")

    def ask(self) -> tuple[Any, Params]:
        asked = self._tuner.ask()
        if not (isinstance(asked, tuple) and len(asked) == 2):
            raise UsageError(f"{self._address}: ask() must return (handle, params), not {asked!r}.")
        handle, params = asked
        try:
            accepted = self._space.accept(params)
        except (TypeError, ValueError) as error:
            raise UsageError(
                f"{self._address} asked for a point not in the space. {error}"
            ) from None
        # The tasks read the values in the space's order.
        return _Run(handle), {name: accepted[name] for name in self._space if name in accepted}

    def report(self, handle: _Run, step: int, value: float) -> bool:
        if not hasattr(self._tuner, "report"):
            return False
        return bool(self._tuner.report(handle.handle, step, value))

    def tell(self, handle: _Run, value: Any) -> None:
        self._tuner.tell(handle.handle, value)

    def add(self, params: Params, value: float) -> None:
        self._require("add")
        self._tuner.add(params, value)


def _execute(path: Path, digest: str) -> ModuleType:
    """From its source, since cached bytecode can miss a quick edit."""
    module = ModuleType(f"guest_{digest}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # where dataclasses and pickle look for it
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f" at line {lines[-1]}" if lines else ""
        raise UsageError(f"{path} failed{place}. {type(error).__name__}: {error}") from None
    return module


def _takes_a_setup(value: Any) -> bool:
    try:
        inspect.signature(value).bind("setup")
    except (TypeError, ValueError):
        return False
    return True


def load(address: str) -> Entry:
    """The entry's name changes with the file, so runs of an earlier version are not found."""
    file, _, name = address.rpartition(":")
    if not (file and name):
        raise UsageError(f"Give a tuner as FILE.py:NAME, such as mine.py:method, not {address!r}.")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise UsageError(f"There is no file {path}, which the tuner {address} names.")
    digest = sources.of_script(path)
    defined = vars(_execute(path, digest))
    if name not in defined:
        public = [k for k, v in defined.items() if k[0] != "_" and not inspect.ismodule(v)]
        check_choice(f"tuner in {file}", name, public)

    value = defined[name]
    entry = Entry(f"{name}-{digest}", address, role="guest")
    if isinstance(value, presets.Method):
        return entry.but(settings={"preset": value})
    if isinstance(value, Mapping):
        return entry.but(settings=value)
    if _takes_a_setup(value):
        return entry.but(make=functools.partial(_Checked, address, value))
    raise UsageError(f"{address} is a {type(value).__name__} that cannot be entered. {_KINDS}")
