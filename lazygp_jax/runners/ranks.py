"""What `torchrun` tells the processes that train one model, and the store that they share."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable
from typing import Any

_HEAD_START = 10.0  # seconds that rank 0 has to make its first report
_LONGEST_PAUSE = 0.1
_REPORTS = "rank 0 reports"


def rank() -> int | None:
    """None unless `torchrun` has started this process and others."""
    is_launched = "TORCHELASTIC_RUN_ID" in os.environ and int(os.getenv("WORLD_SIZE", 1)) > 1
    return int(os.environ["RANK"]) if is_launched else None


@functools.cache
def store() -> Any:
    from torch.distributed import PrefixStore, TCPStore

    is_host = rank() == 0 and os.getenv("TORCHELASTIC_USE_AGENT_STORE") != "True"
    shared = TCPStore(
        os.environ["MASTER_ADDR"],
        int(os.environ["MASTER_PORT"]),
        is_master=is_host,
        wait_for_workers=False,
        multi_tenant=True,  # the process group has the same port
    )
    return PrefixStore(f"lazygp/{os.getenv('TORCHELASTIC_RESTART_COUNT', 0)}", shared)


def wait_until(is_met: Callable[[], bool], seconds: float) -> bool:
    """Unlike the store's own wait, this hears Ctrl-C."""
    start = time.monotonic()
    while not is_met():
        waited = time.monotonic() - start
        if waited >= seconds:
            return False
        time.sleep(min(waited / 10, _LONGEST_PAUSE))
    return True


@functools.cache
def speaks() -> bool:
    """Whether this process of a job prints its reports. If rank 0 reports, no other does."""
    if rank() is None:
        return True
    if rank() == 0:
        store().set(_REPORTS, "")
        return True
    return not wait_until(lambda: store().check([_REPORTS]), _HEAD_START)
