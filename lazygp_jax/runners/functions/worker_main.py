"""A worker's own side: it runs the trials that it is sent, one at a time."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
import traceback
from multiprocessing.connection import Connection
from typing import Any

from lazygp_jax.core import outcome
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.runners import processes
from lazygp_jax.runners.functions import evaluation, shipping

_PR_SET_PDEATHSIG = 1


def _end_with_the_guard() -> None:
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError):
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


class _Parent:
    def __init__(self, descriptor: int) -> None:
        os.set_inheritable(descriptor, False)
        self.connection, self._turn = Connection(descriptor), threading.Lock()
        self.has_stopped_the_trial = False

    def ask(self, *message: Any) -> Any:
        """None once the tuning process is gone. The guard then ends this one."""
        with self._turn, contextlib.suppress(EOFError, OSError):
            self.connection.send(message)
            return self.connection.recv()

    def report(self, step: Step) -> bool | None:
        self.has_stopped_the_trial = bool(answer := self.ask("report", step))
        return answer


def _run(parent: _Parent, payload: bytes) -> outcome.Ending:
    try:
        call = shipping.loads(payload)
    except Exception as error:
        return outcome.raised(error, traceback.format_exc())
    parent.ask("started")
    return evaluation.evaluate(call, parent.report, alone=True)


def serve(descriptor: int) -> None:
    _end_with_the_guard()
    parent, pid = _Parent(descriptor), os.getpid()
    with contextlib.suppress(EOFError, ConnectionError):
        shipping.settle_in(parent.connection.recv(), lambda name: parent.ask("definition", name))
        while True:
            parent.has_stopped_the_trial = False
            ending = _run(parent, parent.connection.recv_bytes())
            if os.getpid() != pid:  # a child that one of the objective's imports forked
                os._exit(0)
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(OSError, ValueError):
                    stream.flush()
            # What a trial leaves running when it is cut short must not run on beside the next.
            is_cut_short = parent.has_stopped_the_trial or ending.state != State.COMPLETE
            is_spent = is_cut_short and processes.descendants(os.getppid()) != [pid]
            parent.ask("ended", ending, is_spent)
