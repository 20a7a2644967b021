"""Compiles a step, or loads it from the store without even tracing it.

The store has two kinds of entry. A call's key leads to a program's key, and that to its machine
code. So after a change to our code a step is traced again, but compiled only if it has changed.
"""

from __future__ import annotations

import functools
import pickle
import re
import secrets
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jaxlib import xla_client

from lazygp_jax.numerics.precision import enable_x64
from lazygp_jax.runtime import lapack, settings, step_keys
from lazygp_jax.runtime.step_store import StepStore

# Together these halve the compile time on a CPU, and the code runs no slower.
_QUICK_ON_CPU = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# This undoes the rest of jax_disable_most_optimizations, which no thread can set for itself.
_QUICK_ON_CPU["xla_llvm_disable_expensive_passes"] = False
# JAX's settings that cannot change our programs. All the others go into the key.
_IRRELEVANT = re.compile(
    "cache|_log_|logging|dump|traceback|platform|device|distributed|color|most_optimizations|"
    "pallas|mosaic|ragged|bcoo|export|serialization|cross_host|timeout|guard|pgle_|mock|proxy|"
    "preemption|recoverability|async|collectives|source_|leaked|bwd_checks|shmap_error|"
    "mesh_context|report_frames|runtime_errors"
)
_LOADED_AT_ONCE = 4  # the programs of a usual stage
SOURCES = step_keys.sources()
EVENT = "/lazygp_jax/compile/obtain"  # for a profiler, which would otherwise miss the time to load

Executable = tuple[Callable[..., list], Any]  # of flat arguments, and the structure of its results

_preloading: dict[str, Future] = {}


def _is_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(jax.lax.neg, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """XLA's options come and go between releases, and one that has gone must not cost the rest."""
    if platform != "cpu":
        return {}
    if _is_accepted(_QUICK_ON_CPU):
        return _QUICK_ON_CPU
    return {name: value for name, value in _QUICK_ON_CPU.items() if _is_accepted({name: value})}


def _xla_options() -> bytes:
    """What XLA has made of XLA_FLAGS. It reads them once, and the variable may change later."""
    return xla_client.CompileOptions().SerializeAsString()


def _environment(device: Any) -> str:
    values = {k: str(v) for k, v in jax.config.values.items() if not _IRRELEVANT.search(k)}
    versions = jax.__version__, jaxlib.__version__
    options = sorted(values.items()), _QUICK_ON_CPU, _xla_options()
    return step_keys.digest(step_keys.machine(), versions, device.id, options)


def _deserialised(store: StepStore, program: str, device: Any) -> Any:
    content = store.read(program)
    if content is None:
        return None
    code, arguments, results = pickle.loads(content)
    return serialize_executable.deserialize_and_load(
        code, arguments, results, backend=device.client, execution_devices=[device]
    )


@functools.cache
def look_up_lapack() -> None:
    """JAX does this while lowering. Without it, a loaded step would crash."""
    from jaxlib.cpu import _lapack

    with lapack.bindings():
        _lapack.initialize()


def preload(store: StepStore, programs: Sequence[str], device: Any, dtype: str) -> None:
    """Start to load programs that are about to be needed. XLA does that without Python's lock, so
    several load at once, while the study goes on."""

    def load(program: str) -> Any:
        with settings.pinned(), enable_x64(dtype == "float64"):
            return device, _deserialised(store, program, device)

    threads = ThreadPoolExecutor(_LOADED_AT_ONCE)
    for program in programs:
        if program not in step_keys.programs_used and program not in _preloading:
            _preloading[program] = threads.submit(load, program)
    threads.shutdown(wait=False)


def _machine_code(store: StepStore, program: str, device: Any) -> Any:
    step_keys.programs_used.append(program)
    try:
        look_up_lapack()
        early = _preloading.pop(program, None)
        place, loaded = early.result() if early else (None, None)
        # The user may have cleared JAX's backends since.
        return (place is device and loaded) or _deserialised(store, program, device)
    except Exception:  # whatever it is, compiling is the cure
        return None


def _stored(store: StepStore, key: str, device: Any) -> Executable | None:
    content = store.read(key)
    if content is None:
        return None
    try:
        program, structure = pickle.loads(content)
    except Exception:
        return None
    compiled = _machine_code(store, program, device)
    return None if compiled is None else (compiled, structure)


def _compile(
    store: StepStore, key: str, device: Any, function: Any, leaves: Sequence, donated: Sequence[int]
) -> Executable:
    structures = []

    def flat(*arguments: Any) -> list:
        results, structure = jax.tree.flatten(function(*arguments))
        structures.append(structure)
        return results

    # What JAX has read from its own persistent cache is saved without its machine code, and fails
    # only when it is run. A name that was never used keeps that cache from answering.
    flat.__name__ = name = f"step_{secrets.token_hex(8)}"
    lowered = jax.jit(flat, donate_argnums=donated, keep_unused=True).lower(*leaves)
    program = step_keys.digest(_environment(device), lowered.as_text().replace(name, "step"))
    compiled = loaded = _machine_code(store, program, device)
    if loaded is None:
        compiled = lowered.compile(compiler_options(device.platform))
    try:
        if loaded is None:
            store.write(program, pickle.dumps(serialize_executable.serialize(compiled)))
        store.write(key, pickle.dumps((program, structures[0])))
    except Exception:  # this JAX cannot save it, which the next process pays for
        pass
    return compiled, structures[0]


def obtain(
    store: StepStore,
    call: object,
    function: Callable[..., Any],
    leaves: Sequence[Any],
    donated: Sequence[int],
) -> Executable:
    """`function` of `leaves`, compiled for the default device. `call` must say all that it does."""
    device = jax.default_device.value
    key = step_keys.digest(_environment(device), step_keys.SOURCES_AT_IMPORT, SOURCES, call)
    start = time.time()
    found = _stored(store, key, device)
    if not found:
        with store.turn(key):
            found = _stored(store, key, device)
            found = found or _compile(store, key, device, function, leaves, donated)
    jax.monitoring.record_event_time_span(EVENT, start, time.time())
    return found
