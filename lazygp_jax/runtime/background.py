"""Has steps compiled in the background, before a study needs them.

Another process does it, through the store. A thread would start JAX in the user's process at a
moment that they cannot foresee: before they have configured it, or just as they fork.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence

from lazygp_jax.runtime import step_keys, step_store

VARIABLE = "LAZYGP_COMPILE_AHEAD"
_MOST_PROGRAMS = 8  # that are listed under a key

_started: dict[subprocess.Popen, int] = {}  # with the process that did it: a fork inherits this


@atexit.register
def _end_started() -> None:
    for process, starter in list(_started.items()):
        if starter == os.getpid():
            process.kill()
            process.wait()


def _launch(module: str, order: object, store: step_store.StepStore, lock: int) -> None:
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    own = {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu", step_store.VARIABLE: str(store.path)}
    with tempfile.TemporaryFile() as file:
        pickle.dump(order, file)
        file.seek(0)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, str(os.getpid())],
            stdin=file,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | own | {VARIABLE: "off"},
            pass_fds=[lock],
            start_new_session=True,
        )
    _started[process] = os.getpid()


def _listed(store: step_store.StepStore, key: str) -> list[str]:
    return (store.read(key) or b"").decode().split()


def list_programs(key: str, needed: Sequence[str]) -> None:
    """Mark a stage as compiled, and add to the programs that a later process loads early for it."""
    store = step_store.find()
    if store:
        programs = dict.fromkeys([*_listed(store, key), *needed])
        content = " ".join(list(programs)[-_MOST_PROGRAMS:]).encode()
        if content != store.read(key):
            store.write(key, content)


def reap() -> None:
    for process in [process for process in list(_started) if process.poll() is not None]:
        _started.pop(process, None)


def start(module: str, key: str, order: object) -> bool:
    """Run the module on the order, unless the key is listed. False if it must be tried later."""
    off = os.environ.get(VARIABLE, "").strip().lower() in step_store.OFF
    store = None if off or getattr(sys, "frozen", False) else step_store.find()
    if not store:
        return True
    if step_keys.SOURCES_AT_IMPORT is None or store.read(key) is not None:
        return True
    with contextlib.suppress(Exception):
        # One at a time for the whole cache, however many studies and workers there are.
        lock = store.try_lock("ahead")
        if lock is None:
            return False
        try:
            _launch(module, order, store, lock)
        finally:
            os.close(lock)
    return True


def preload(key: str, device: str, dtype: str) -> None:
    """Start to load the programs that are listed under the key."""
    from lazygp_jax.runtime import executables, isolation

    store = step_store.find()
    if store:
        # This is quicker before there are other threads, and JAX starts one with its backends.
        with contextlib.suppress(Exception):  # then each step will be compiled
            executables.look_up_lapack()
        executables.preload(store, _listed(store, key), isolation.find_device(device), dtype)
