"""Carries reports from an executor's workers to the tuning process, and its answers back.

On this host they go through a socket in a private folder, and from another through Dask's
scheduler. No port is opened.
"""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import shutil
import socket
import socketserver
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

from lazygp_jax.core.steps import Step

Hear = Callable[[int, Sequence[Any]], bool]  # a trial's id, and a `Step`'s fields; none at a start
_Exchange = Callable[[str], bool]

_LONGEST_FOLDER = 70  # a socket's path has about 100 bytes
_SECONDS_FOR_ANSWER = 600


class Address(NamedTuple):
    """Unique to one call of `optimize`, so Dask never answers a repeated point from its cache."""

    socket: str
    queue: str | None


class Receiver:
    def __init__(self, executor: Executor | None, hear: Hear) -> None:
        class Handler(socketserver.StreamRequestHandler):
            def handle(self) -> None:
                with contextlib.suppress(ConnectionError):
                    for line in self.rfile:
                        self.wfile.write(b"1" if hear(*json.loads(line)) else b"0")

        fits = len(os.fsencode(tempfile.gettempdir())) < _LONGEST_FOLDER
        self._folder = tempfile.mkdtemp(prefix="lazygp-", dir=None if fits else "/tmp")
        path = os.path.join(self._folder, "socket")
        self._server = socketserver.ThreadingUnixStreamServer(path, Handler)
        self._server.daemon_threads = True
        self._server.socket.listen(socket.SOMAXCONN)
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        self._queue: Any = None
        self.is_dask = type(executor).__module__.startswith("distributed.")
        if self.is_dask:
            import distributed

            client = executor._client  # type: ignore[union-attr]
            self._queue = distributed.Queue(f"lazygp-{secrets.token_hex(8)}", client)
            threading.Thread(target=_answer_dask, args=[self._queue, hear], daemon=True).start()
        self.address = Address(path, self._queue and self._queue.name)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        shutil.rmtree(self._folder, ignore_errors=True)
        if self._queue:
            with contextlib.suppress(Exception):  # the cluster may be gone
                self._queue.put("")


def _answer_dask(queue: Any, hear: Hear) -> None:
    with contextlib.suppress(Exception):  # if the cluster is gone, its futures say so
        while message := queue.get():
            report = json.loads(message)
            answers = type(queue)(f"{queue.name}-{report[0]}", queue.client)
            answers.put(hear(*report))
            answers.close()
        queue.close()


@contextlib.contextmanager
def _by_socket(address: Address, trial_id: int) -> Iterator[_Exchange]:
    def exchange(message: str) -> bool:
        line.sendall(message.encode() + b"\n")
        if not (answer := line.recv(1)):
            raise ConnectionResetError
        return answer == b"1"

    with socket.socket(socket.AF_UNIX) as line:
        line.connect(address.socket)
        yield exchange


@contextlib.contextmanager
def _by_dask(address: Address, trial_id: int) -> Iterator[_Exchange]:
    import distributed

    def exchange(message: str) -> bool:
        reports.put(message)
        return answers.get(timeout=_SECONDS_FOR_ANSWER)

    client = distributed.get_client()
    with (
        contextlib.closing(distributed.Queue(address.queue, client)) as reports,
        contextlib.closing(distributed.Queue(f"{address.queue}-{trial_id}", client)) as answers,
    ):
        yield exchange


class Sender(contextlib.ExitStack):
    """The worker's end. Reports that cannot be sent are saved, and the trial goes on."""

    def __init__(self, address: Address, trial_id: int) -> None:
        super().__init__()
        self._address, self._trial_id = address, trial_id
        self._exchange: _Exchange | None = None
        self._failure: OSError | None = None
        self.unsent: list[Step] = []

    def __call__(self, step: Step) -> bool | None:
        answer = self._ask(step)
        self.unsent += [step] if self._failure else []
        return answer

    def announce(self) -> None:
        self._ask(())

    def is_stale(self) -> bool:
        """Whether the task has been started before, or has outlived its tuning process."""
        return self._ask(()) is not False

    def _ask(self, step: Sequence[Any]) -> bool | None:
        if not self._failure:
            try:
                if self._exchange is None:
                    is_far = self._address.queue and not os.path.exists(self._address.socket)
                    way = _by_dask if is_far else _by_socket
                    self._exchange = self.enter_context(way(self._address, self._trial_id))
                return self._exchange(json.dumps([self._trial_id, step]))
            except OSError as error:
                self._failure = error
        is_gone = self._exchange or isinstance(self._failure, ConnectionError)
        return None if is_gone else False
