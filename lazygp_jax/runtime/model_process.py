"""A second process that calls functions for this one, which may then fork. See `forks`."""

from __future__ import annotations

import atexit
import contextlib
import json
import os
import pickle
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from lazygp_jax.runtime import background, forks

_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[2]); "
    f"from {__name__} import serve; serve(int(sys.argv[1]))"
)
_turn = threading.Lock()
_running: list[tuple[subprocess.Popen, Connection]] = []  # one at most


def _start() -> None:
    ours, theirs = socket.socketpair()
    own = {"JAX_PLATFORMS": "cpu", forks.VARIABLE: "off", background.VARIABLE: "off"}
    with ours, theirs:
        for end in (ours, theirs):
            end.setblocking(True)  # whatever the user's default timeout
        path = json.dumps(list(map(str, sys.path)))
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, str(theirs.fileno()), path],
            env=os.environ | own,
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            start_new_session=True,  # Ctrl-C is for this process to deal with
        )
        _running.append((process, Connection(ours.detach())))


def _end() -> None:
    while _running:
        process, connection = _running.pop()
        connection.close()
        process.kill()
        process.wait()


def close() -> None:
    """End the process, unless another thread is using it. The next call starts another."""
    if _turn.acquire(blocking=False):
        try:
            _end()
        finally:
            _turn.release()


def _disown() -> None:
    global _turn
    _turn = threading.Lock()
    while _running:
        process, connection = _running.pop()
        connection.close()
        process.returncode = 0  # it is not this child's to wait for


atexit.register(close)
os.register_at_fork(after_in_child=_disown)


def _exchange(request: bytes) -> bytes:
    for _ in range(2):  # it holds only caches, so another can take the place of one that was killed
        if not _running:
            _start()
        try:
            _running[0][1].send_bytes(request)
            return _running[0][1].recv_bytes()
        except BaseException as error:
            _end()  # or its late answer would be taken for that of the next request
            if not isinstance(error, EOFError | ConnectionError):
                raise
    raise RuntimeError(
        "The model's process ended twice without an answer, perhaps for lack of memory. To run "
        f"the model in this process, set {forks.VARIABLE}=off."
    )


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    request = cloudpickle.dumps((function, arguments))
    with _turn:
        answer = _exchange(request)
    result, error = pickle.loads(answer)
    if error is not None:
        raise error
    return result


def _answer(request: bytes) -> bytes:
    try:
        function, arguments = pickle.loads(request)
        return cloudpickle.dumps((function(*arguments), None))
    except Exception as error:
        where = f"In the model's process:\n{traceback.format_exc()}"
        error.add_note(where)
        with contextlib.suppress(Exception):  # not every error can be rebuilt
            answer = cloudpickle.dumps((None, error))
            pickle.loads(answer)
            return answer
        return pickle.dumps((None, RuntimeError(where)))


def serve(descriptor: int) -> None:
    connection = Connection(descriptor)
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            connection.send_bytes(_answer(connection.recv_bytes()))
