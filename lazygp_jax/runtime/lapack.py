"""Loads SciPy's BLAS and LAPACK, which JAX calls, without `scipy.linalg`. This loads no JAX.

JAX wants only the addresses in two extension modules. Their package takes ten times as long to
import as they do, and a study that loads its compiled steps has no other use for it.
"""

from __future__ import annotations

import contextlib
import importlib
import importlib.machinery
import importlib.util
import sys
import threading
from collections.abc import Iterator
from typing import Any

_PACKAGE = "scipy.linalg"
_BINDINGS = (f"{_PACKAGE}.cython_blas", f"{_PACKAGE}.cython_lapack")


def _load_alone(name: str) -> None:
    package: Any = importlib.util.find_spec(_PACKAGE)
    spec: Any = importlib.machinery.PathFinder.find_spec(name, package.submodule_search_locations)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)


def _forget() -> None:
    """An import of the package would not make attributes of modules that it found loaded."""
    for name in _BINDINGS:
        sys.modules.pop(name, None)


def _could_load_alone() -> bool:
    # Another thread might import the package meanwhile, and find these half made.
    if _PACKAGE in sys.modules or threading.active_count() > 1:
        return False
    try:
        for name in _BINDINGS:
            _load_alone(name)
    except Exception:  # a SciPy that is laid out otherwise, or frozen into a program
        _forget()
        return False
    return True


@contextlib.contextmanager
def bindings() -> Iterator[None]:
    """In this block the two can be imported at no cost. Their libraries stay loaded after it."""
    is_alone = _could_load_alone()
    if not is_alone:
        importlib.import_module(_PACKAGE)
    try:
        yield
    finally:
        if is_alone:
            _forget()
