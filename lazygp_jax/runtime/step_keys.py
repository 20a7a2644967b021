"""What a compiled step depends on, besides its arguments. None of this loads JAX."""

from __future__ import annotations

import functools
import hashlib
import importlib.util
import itertools
import os
import platform
import sys
from pathlib import Path

import numpy as np

PACKAGE = Path(__file__).parents[1]
TRACED = ("numerics", "gp", "acquisition", "bo", "runtime", "search")  # the code that a step runs
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa")

programs_used: list[str] = []  # the keys of the machine code that this process needed, in order


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def sources() -> str | None:
    """A digest of the code on disk now, or None if it cannot be read, as from a zip file."""
    paths = sorted(path for name in TRACED for path in (PACKAGE / name).glob("**/*.py"))
    try:
        texts = [path.read_bytes() for path in paths]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else None


# A study can outlive an upgrade, and then runs this code and not what is on disk.
SOURCES_AT_IMPORT = sources()


def _processor() -> list[str]:
    """Machines with different CPUs often share a home directory."""
    try:
        with open("/proc/cpuinfo") as file:
            first = itertools.takewhile(str.strip, file)
            described = [line for line in first if line.startswith(_CPU_FIELDS)]
    except OSError:
        described = []
    return described or [platform.node()]


def _version_file(package: str) -> bytes | None:
    try:
        spec = importlib.util.find_spec(package)
        return Path(spec.origin).with_name("version.py").read_bytes()  # type: ignore[union-attr, arg-type]
    except (OSError, ValueError, AttributeError, TypeError):
        return None


@functools.cache
def _installation() -> str:
    versions = sys.version_info[:2], np.__version__, *map(_version_file, ("jax", "jaxlib"))
    hardware = sys.platform, platform.machine(), _processor()
    return digest(versions, hardware)


def machine() -> str:
    """As it is now, since a process may be confined to other cores at any time."""
    # XLA splits loops by the number of cores, and that can change how a sum is rounded.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return digest(_installation(), cores)
