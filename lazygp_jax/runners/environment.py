"""What of this machine the tuning process takes, and what each trial is given."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from lazygp_jax.core.trial import Trial

_VISIBLE = "CUDA_VISIBLE_DEVICES"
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


def devices(gpus: Any) -> list[str]:
    """The GPUs' names on the host. The user numbers them as this process sees them."""
    listed = isinstance(gpus, Iterable) and not isinstance(gpus, str | bytes)
    numbers = list(gpus) if listed else []
    if not numbers or not all(str(n).isdecimal() for n in numbers):
        raise ValueError(f"gpus must be a list of GPU numbers, such as [0, 1], not {gpus!r}.")
    if _VISIBLE not in os.environ:
        return [str(int(n)) for n in numbers]
    visible = [name.strip() for name in os.environ[_VISIBLE].split(",")]
    # CUDA reads the list up to the first entry that names no device.
    del visible[next((i for i, v in enumerate(visible) if v[:1] in ("", "-")), len(visible)) :]
    if unseen := [n for n in numbers if int(n) >= len(visible)]:
        raise ValueError(
            f"There is no GPU {unseen[0]}: {_VISIBLE} is {os.environ[_VISIBLE]!r}, so this "
            f"process sees {len(visible)}, numbered from 0."
        )
    return [visible[int(n)] for n in numbers]


def gpu_of(trial: Trial) -> dict[str, str]:
    return {_VISIBLE: trial.notes["gpu"]} if "gpu" in trial.notes else {}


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
