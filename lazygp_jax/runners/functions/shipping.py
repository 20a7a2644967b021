"""Sends an object to a worker, and makes the worker's `__main__` stand in for the user's script.

Functions and classes of a script or a notebook travel by value. Pickle and multiprocessing look
them up by name in `__main__`, so the worker puts them there.
"""

from __future__ import annotations

import functools
import importlib
import io
import multiprocessing
import os
import pickle
import sys
import types
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any

import cloudpickle

from lazygp_jax.runners.functions import pytrees


def _is_in_main(thing: Any) -> bool:
    is_definition = isinstance(thing, type | types.FunctionType) and thing.__module__ == "__main__"
    return is_definition and vars(sys.modules["__main__"]).get(thing.__name__) is thing


_CACHED = type(functools.cache(print))
# They last from one trial to the next, in a worker that serves only one call of `optimize`.
_caches: dict[str, Any] | None = None


def _cached(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    made, name = functools.lru_cache(**settings)(function), function.__qualname__
    return made if _caches is None or "<" in name else _caches.setdefault(name, made)


def _cached_property(function: Callable[..., Any], name: str) -> Any:
    made = functools.cached_property(function)
    made.attrname = name
    return made


def _special_reduction(thing: Any) -> tuple | None:
    """For what training scripts often use, and cloudpickle cannot send."""
    kind = type(thing)
    if kind is _CACHED and (thing.__module__ == "__main__" or "<" in thing.__qualname__):
        return _cached, (thing.__wrapped__, thing.cache_parameters())
    if kind is functools.cached_property:  # it holds a lock
        return _cached_property, (thing.func, thing.attrname)
    if kind is getattr(sys.modules.get("jax"), "custom_vjp", None):  # its __new__ wants arguments
        return object.__new__, (kind,), vars(thing)
    is_odd_module = issubclass(kind, types.ModuleType) and kind is not types.ModuleType
    if is_odd_module and sys.modules.get(name := thing.__name__) is thing:  # torch.backends.cudnn
        return importlib.import_module, (name,)
    return None


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.definitions: dict[str, Any] = {}

    def reducer_override(self, thing: Any) -> Any:
        if _is_in_main(thing):
            self.definitions[thing.__name__] = thing
        if special := _special_reduction(thing):
            return special
        plain = super().reducer_override(thing)
        travels_by_value = isinstance(thing, type) and plain is not NotImplemented and plain[2:]
        return pytrees.reduction(thing, plain) if travels_by_value else plain


def dumps(thing: Any) -> bytes:
    pickler = _Pickler(file := io.BytesIO())
    pickler.dump(thing)
    pickler.dump(dict(pickler.definitions))
    return file.getvalue()


def loads(data: bytes, *, into_main: bool = True) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(data))
    thing = unpickler.load()
    if into_main:
        vars(sys.modules["__main__"]).update(unpickler.load())
    return thing


def definition(name: str) -> bytes | None:
    """One that the objective does not mention, though a checkpoint that it loads may."""
    try:
        thing = vars(sys.modules["__main__"])[name]
        return dumps(thing) if _is_in_main(thing) else None
    except Exception:
        return None


def surroundings() -> dict[str, Any]:
    main = sys.modules["__main__"]
    return {
        "argv": sys.argv,
        "file": getattr(main, "__file__", None),
        "module": getattr(vars(main).get("__spec__"), "name", None),  # pdb removes it
        "start_method": multiprocessing.get_start_method(allow_none=True),
    }


def settle_in(theirs: dict[str, Any], fetch: Callable[[str], bytes | None]) -> None:
    """In the worker. Processes that the objective spawns then import the script, as they would."""
    global _caches
    main, pid, _caches = vars(sys.modules["__main__"]), os.getpid(), {}
    sys.argv = theirs["argv"]
    if theirs["file"] and os.path.isfile(theirs["file"]):
        main["__file__"] = theirs["file"]
    if theirs["module"]:
        main["__spec__"] = ModuleSpec(theirs["module"], None)
    if theirs["start_method"] in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method(theirs["start_method"], force=True)
    missing: set[str] = set()

    def look_up(name: str) -> Any:
        if not (name.startswith("__") or name in missing) and os.getpid() == pid:
            if data := fetch(name):
                return loads(data)
            missing.add(name)
        raise AttributeError(f"module '__main__' has no attribute {name!r}")

    main["__getattr__"] = look_up
