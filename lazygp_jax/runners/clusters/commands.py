"""Calls a scheduler's client programs."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Mapping, Sequence

from lazygp_jax.runners.jobs.protocol import Rejected, Unreachable

_SECONDS_ALLOWED = 60


def call(
    command: Sequence[str],
    *,
    temporary: str = "",
    busy_status: int | None = None,
    stdin: bytes = b"",
    env: Mapping[str, str] | None = None,
    cwd: str | None = None,
) -> str:
    """Its output. A failure is Rejected, unless it matches `temporary` or has `busy_status`."""
    try:
        done = subprocess.run(
            command, input=stdin, capture_output=True, timeout=_SECONDS_ALLOWED, env=env, cwd=cwd
        )
    except FileNotFoundError:
        raise Rejected(
            f"{command[0]} is not on PATH. Run this on a host that submits jobs, or change the "
            "runner in settings.yaml."
        ) from None
    except subprocess.TimeoutExpired:
        raise Unreachable(f"{command[0]} gave no answer in {_SECONDS_ALLOWED} s") from None
    if done.returncode == 0:
        return done.stdout.decode(errors="replace")
    said = " ".join((done.stderr or done.stdout).decode(errors="replace").split())
    passes = done.returncode == busy_status or re.search(temporary, said, re.IGNORECASE)
    kind = Unreachable if passes else Rejected
    raise kind(f"{command[0]} said: {said:.500}")
