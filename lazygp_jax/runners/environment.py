"""What of this machine the tuning process takes, and what each trial is given."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lazygp_jax.core.trial import Trial

# On AMD's GPUs, ROCR's list comes first. HIP's, or else CUDA's, then picks from what that leaves.
_CUDA, _HIP, _ROCR = (f"{name}_VISIBLE_DEVICES" for name in ("CUDA", "HIP", "ROCR"))
_JAX_MEMORY = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)
_TENSORFLOW_GROWTH = "TF_FORCE_GPU_ALLOW_GROWTH"
_THREADS = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "LOKY_MAX_CPU_COUNT",  # what scikit-learn's n_jobs=-1 means
)

_originals: list[dict[str, str]] = []  # the environments that `confined_to` has replaced


@contextlib.contextmanager
def _replaced_by(variables: Mapping[str, str]) -> Iterator[None]:
    def put(wanted: Mapping[str, str]) -> None:
        for name in os.environ.keys() - wanted.keys():
            del os.environ[name]
        os.environ.update({k: v for k, v in wanted.items() if os.environ.get(k) != v})

    before = dict(os.environ)
    put(variables)
    try:
        yield
    finally:
        put(before)


@contextlib.contextmanager
def confined_to(device: str) -> Iterator[None]:
    """Keep the command's own JAX off the GPUs, which its jobs need. JAX reads these as it loads."""
    original = dict(os.environ)
    if device.partition(":")[0] == "cpu":
        confined = original | {"JAX_PLATFORMS": "cpu"}
    else:
        confined = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | original
    _originals.append(original)
    try:
        with _replaced_by(confined):
            yield
    finally:
        _originals.pop()


def unconfined() -> contextlib.AbstractContextManager[None]:
    """The environment as the user gave it, in which to start a job."""
    return _replaced_by(_originals[0]) if _originals else contextlib.nullcontext()


def _listed(variable: str) -> list[str]:
    """The list is read up to the first entry that names no device."""
    names = (name.strip() for name in os.environ.get(variable, "").split(","))
    return list(itertools.takewhile(lambda name: name[:1] not in ("", "-"), names))


def devices(gpus: Any) -> list[str]:
    """The GPUs' names for a trial's variables. The user numbers them as this process sees them."""
    listed = isinstance(gpus, Iterable) and not isinstance(gpus, str | bytes)
    numbers = list(gpus) if listed else []
    if not numbers or not all(str(n).isdecimal() for n in numbers):
        raise ValueError(f"gpus must be a list of GPU numbers, such as [0, 1], not {gpus!r}.")
    variable = _HIP if os.environ.get(_HIP) else _CUDA if _CUDA in os.environ else _ROCR
    visible = _listed(variable)
    if variable in os.environ and (unseen := [n for n in numbers if int(n) >= len(visible)]):
        raise ValueError(
            f"There is no GPU {unseen[0]}: {variable} is {os.environ[variable]!r}, so this "
            f"process sees {len(visible)}, numbered from 0."
        )
    return [str(int(n)) if variable == _ROCR else visible[int(n)] for n in numbers]


def gpu_of(trial: Trial) -> dict[str, str]:
    if (name := trial.notes.get("gpu")) is None:
        return {}
    if not (_HIP in os.environ or _ROCR in os.environ):
        return {_CUDA: name}
    # Where the two lists differ, each vendor's driver must stay within the one that it reads.
    of_cuda = dict(zip(_listed(_HIP), _listed(_CUDA), strict=False))
    return {_HIP: name, _CUDA: of_cuda.get(name, name)}


def gpu_memory(trial: Trial, n_parallel: int, gpus: Sequence[str]) -> dict[str, str]:
    """JAX and TensorFlow reserve most of a GPU as they start. Trials that share one must not,
    unless the user has chosen otherwise. Without `gpus`, all trials share every GPU."""
    if n_parallel == 1 or gpus.count(trial.notes.get("gpu")) == 1:
        return {}
    found = {} if any(map(os.environ.get, _JAX_MEMORY)) else {_JAX_MEMORY[0]: "false"}
    return found | ({} if os.environ.get(_TENSORFLOW_GROWTH) else {_TENSORFLOW_GROWTH: "true"})


def _cpu_count(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """It heeds the affinity mask and a container's quota, which `os.cpu_count` does not."""
    count = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # the second: the quota is "max"
            quota, period = (int(n) for name in names for n in (cgroup / name).read_text().split())
            return min(count, -(-quota // period)) if quota > 0 else count
    return count


def threads(n_parallel: int) -> dict[str, str]:
    """One trial's share of the CPUs, unless the user has chosen a number of threads."""
    if n_parallel == 1 or "OMP_NUM_THREADS" in os.environ:
        return {}
    share = str(max(1, _cpu_count() // n_parallel))
    shares = dict.fromkeys(_THREADS, share)
    shares["PJRT_NPROC"] = str(max(2, int(share)))  # JAX's; with one, a callback can wait for ever
    return {name: count for name, count in shares.items() if name not in os.environ}
