"""Worker processes: fresh interpreters, never forks of one in which JAX runs."""

from __future__ import annotations

import contextlib
import json
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping

from lazygp_jax.core import outcome
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.runners.functions import guard, shipping
from lazygp_jax.runners.reporting import Send

_SECONDS_TO_LOAD = 300.0  # for the objective's imports, which a time limit does not count
_SECONDS_TO_EXIT = 3.0
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[2]); "
    "from lazygp_jax.runners.functions.worker_main import serve; serve(int(sys.argv[1]))"
)


class Worker:
    """One process, so that a crash costs one trial. It is kept for the next, with its imports."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self._connection, theirs = multiprocessing.Pipe()
        descriptor, path = str(theirs.fileno()), json.dumps(list(map(str, sys.path)))
        guarded = [sys.executable, "-I", "-S", guard.__file__, str(os.getpid()), descriptor]
        with theirs:
            self._guard = subprocess.Popen(
                [*guarded, sys.executable, "-c", _START, descriptor, path],
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # a signal to our group must leave the guard to tidy up
            )
        with contextlib.suppress(OSError):
            self._connection.send(shipping.surroundings())

    @property
    def is_alive(self) -> bool:
        return self._guard.poll() is None

    def run(self, payload: bytes, send: Send, timeout: float | None) -> Ending:
        """Run a shipped `Call`. If the trial is cut short, its processes are gone on return."""
        try:
            self._connection.send_bytes(payload)
            if ending := self._follow(send, timeout or math.inf):
                return ending
        except (EOFError, OSError):
            self.close()
            return outcome.lost(f"its worker process {_fate(self._guard.returncode)}")
        self.interrupt()
        self.close()
        reason = f"it reached the time limit (trial_timeout) of {timeout:g} s"
        return Ending(State.FAILED, reason=reason, run_time=timeout)

    def _follow(self, send: Send, limit: float) -> Ending | None:
        connection, deadline = self._connection, time.monotonic() + limit + _SECONDS_TO_LOAD
        while True:
            left = deadline - time.monotonic()
            if not connection.poll(min(max(left, 0), 1)):
                if not self.is_alive:
                    raise EOFError
                if left <= 0:
                    return None
                continue
            kind, *contents = connection.recv()
            heard = time.monotonic()
            if kind == "ended":
                ending, is_spent = contents
                with contextlib.suppress(OSError):
                    connection.send(None)
                if is_spent:
                    self.close()
                return ending
            if kind == "started":
                deadline = heard + limit
                connection.send(None)
            else:
                connection.send((send if kind == "report" else shipping.definition)(*contents))
                if left <= 0:
                    return None
                deadline += time.monotonic() - heard  # our own time is not the trial's

    def interrupt(self) -> None:
        self._guard.terminate()

    def hang_up(self) -> None:
        self._connection.close()

    def close(self) -> None:
        """Let it exit as a script does, so that its logs are flushed, but not for long."""
        self.hang_up()
        try:
            self._guard.wait(_SECONDS_TO_EXIT)
        except subprocess.TimeoutExpired:
            self.interrupt()
            with contextlib.suppress(subprocess.TimeoutExpired):  # as in a driver's hung call
                self._guard.wait(5 * guard.SECONDS_TO_TIDY_UP)
        if (self._guard.returncode or 0) < 0:  # the guard itself was killed
            with contextlib.suppress(OSError):
                os.killpg(self._guard.pid, signal.SIGKILL)


def _fate(status: int | None) -> str:
    number = 0 if status is None else -status if status < 0 else status - 128
    if number not in signal.valid_signals():
        return f"exited with status {status}"
    hint = ", perhaps for lack of memory" if number == signal.SIGKILL else ""
    return f"was ended by signal {number} ({signal.strsignal(number)}){hint}"


class Pool:
    """Starts workers as they are needed, and gives a trial an idle one that has its variables."""

    def __init__(self) -> None:
        if getattr(multiprocessing.current_process(), "_inheriting", False):
            raise RuntimeError(
                "optimize was called while a spawned process was importing your script. Put the "
                'call under `if __name__ == "__main__":`.'
            )
        self._idle: dict[Worker, Mapping[str, str]] = {}
        self._busy: set[Worker] = set()
        self._turn, self._is_interrupted = threading.Lock(), False

    def run(
        self, payload: bytes, variables: Mapping[str, str], timeout: float | None, send: Send
    ) -> Ending:
        with self._turn:
            if self._is_interrupted:
                return outcome.lost("it was cancelled")
            fitting = (w for w, its in self._idle.items() if its == variables and w.is_alive)
            worker = next(fitting, None) or Worker(variables)
            self._idle.pop(worker, None)
            self._busy.add(worker)
        try:
            return worker.run(payload, send, timeout)
        finally:
            with self._turn:
                self._busy.remove(worker)
                if worker.is_alive:
                    self._idle[worker] = variables

    def interrupt(self) -> None:
        with self._turn:
            self._is_interrupted = True
            for worker in self._busy:
                worker.interrupt()

    def close(self) -> None:
        for worker in self._idle:
            worker.hang_up()
        for worker in self._idle:
            worker.close()
