"""Gives one trial to all the processes that train one model.

`torchrun` and Lightning's `ddp` run the whole script in each process. The first, the *leader*, has
the study. It posts each trial, and the answer to each report, and the *followers* read those in
order. It waits for them only after a failure, so a script may also tune on rank 0 alone.
"""

from __future__ import annotations

import contextlib
import math
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.steps import Step
from lazygp_jax.runners import ranks, reporting

_VARIABLE = "LAZYGP_LEADER"  # its process id, its call of optimize, its trial's post, and the file
_SECONDS_TO_FAIL_TOGETHER = 60.0
_PART = 2**22  # bytes; a store takes twice as many for one key
_TRIAL, _ANSWER, _END, _DONE = "trial", "answer", "end", "done"
_JOINED = "joined"


class _Board:
    """Numbered posts in a store of PyTorch's."""

    def __init__(self, store: Any, place: int = 0) -> None:
        self._store = store
        self.place = place

    def post(self, kind: str, content: Any = None) -> None:
        from lazygp_jax.runners.functions import shipping

        data = zlib.compress(shipping.dumps((kind, content)))
        starts = range(0, len(data), _PART)
        for part, start in enumerate(starts):
            self._store.set(f"{self.place}/{part}", data[start : start + _PART])
        self._store.set(str(self.place), str(len(starts)))
        self.place += 1

    def has_news(self) -> bool:
        return self._store.check([str(self.place)])

    def read(self) -> tuple[str, Any]:
        from lazygp_jax.runners.functions import shipping

        parts = range(int(self._store.get(str(self.place))))
        data = b"".join(self._store.get(f"{self.place}/{part}") for part in parts)
        return shipping.loads(zlib.decompress(data), into_main=False)

    def count(self, name: str, more: int = 0) -> int:
        return self._store.add(name, more)


class _Leader:
    def __init__(self) -> None:
        self._board: _Board | None = None
        self._folder: tempfile.TemporaryDirectory | None = None
        self._call: Any = None
        self._answers: list[bool] = []
        self._start = 0  # the place of the running trial's post
        self._is_out_of_step = False

    @property
    def board(self) -> _Board | None:
        if self._board is None and ranks.rank() == 0:
            self._board = _Board(ranks.store())
        return self._board

    def expect_children(self) -> None:
        """Lightning may start them at any fit of the running trial."""
        if self._call is None or self.board:
            return
        import torch.distributed

        if not torch.distributed.is_available():
            return
        with self._unless_alone():
            self._folder = tempfile.TemporaryDirectory(prefix="lazygp-", ignore_cleanup_errors=True)
            self._board = _Board(torch.distributed.FileStore(self._path, -1))
            self._post_trial(self._board)

    @property
    def _has_company(self) -> bool:
        return "LOCAL_RANK" in os.environ  # Lightning sets it as it starts the others

    @contextlib.contextmanager
    def _unless_alone(self) -> Iterator[None]:
        """A full temporary folder must not fail a trial that nobody follows."""
        try:
            yield
        except (OSError, RuntimeError):
            if self._has_company:
                raise
            self._close()

    def _close(self) -> None:
        os.environ.pop(_VARIABLE, None)
        self._board = None
        if self._folder:
            self._folder.cleanup()
        self._folder = None

    @property
    def _path(self) -> str:
        return os.path.join(self._folder.name, "posts") if self._folder else ""

    def _post_trial(self, board: _Board) -> None:
        self._start = board.place
        if self._folder:
            facts = os.getpid(), self._call.call_number, self._start, self._path
            os.environ[_VARIABLE] = ":".join(map(str, facts))
        board.post(_TRIAL, self._call._replace(objective=None, spool_at=None, lock_in=None))
        for answer in self._answers:
            board.post(_ANSWER, answer)

    def lead(self, call: Any, send: reporting.Send, run: Callable[..., Ending]) -> Ending:
        if self._is_out_of_step:
            raise RuntimeError(
                "The last trial failed on rank 0 alone, and the other ranks still wait in it. "
                "See that trial's reason, and start the script again."
            )

        def send_and_post(step: Step) -> bool | None:
            answer = send(step)
            self._answers.append(bool(answer))
            if self._board:
                with self._unless_alone():
                    self._board.post(_ANSWER, bool(answer))
            return answer

        self._call = call
        self._answers = []
        if self.board:
            self._post_trial(self.board)
        try:
            ending = run(send_and_post)
        finally:
            self._call = None
            os.environ.pop(_VARIABLE, None)
            if not self._has_company:
                self._close()
            if self._board:
                self._board.post(_END)
        if self._board and "traceback" in ending.notes:
            self._is_out_of_step = not self._all_leave(self._board)
        return ending

    def _all_leave(self, board: _Board) -> bool:
        return ranks.wait_until(
            lambda: board.count(f"left {self._start}") >= board.count(_JOINED),
            _SECONDS_TO_FAIL_TOGETHER,
        )

    def finish(self, study: Any, error: BaseException | None) -> None:
        board = self.board
        if board is None:
            return
        try:
            board.post(_DONE, (study, error))
        except Exception:  # it holds something that cannot be pickled
            board.post(_DONE, (None, error and RuntimeError(f"Rank 0 raised {error!r}.")))


class _Follower:
    def __init__(self, board: _Board, parent: int | None = None, first_call: int = 0) -> None:
        self._board = board
        self._parent = parent
        self._first_call = first_call
        self._has_joined = False

    def _next(self) -> tuple[str, Any]:
        def is_alone() -> bool:
            return self._parent not in (None, os.getppid())

        ranks.wait_until(lambda: is_alone() or self._board.has_news(), math.inf)
        if not self._board.has_news():
            raise SystemExit("Rank 0, which has the study, is gone.")
        return self._board.read()

    def _answer(self, step: Step) -> bool:
        kind, answer = self._next()
        if kind != _ANSWER:
            return True
        self._board.place += 1
        return answer

    def _sees_the_end(self) -> bool:
        while self._board.has_news():
            if self._board.read()[0] != _ANSWER:
                return True
            self._board.place += 1
        return False

    def _run(self, call: Any, evaluate: Callable[..., Ending]) -> None:
        start = self._board.place - 1
        ending = evaluate(call._replace(is_follower=True), self._answer, alone=True)
        self._board.count(f"left {start}", 1)
        failure = ending.notes.get("traceback")
        if failure and not ranks.wait_until(self._sees_the_end, _SECONDS_TO_FAIL_TOGETHER):
            raise RuntimeError(f"Trial {call.trial_id} failed here, and not on rank 0.\n{failure}")

    def follow(self, objective: Any, evaluate: Callable[..., Ending]) -> Any:
        """Until the leader's `optimize` ends. Gives its study, if that is in memory."""
        if call_number() < self._first_call:  # it was over before this process started
            return None
        self._board.count(_JOINED, not self._has_joined)
        self._has_joined = True
        while True:
            kind, content = self._next()
            self._board.place += 1
            if kind == _TRIAL:
                self._run(content._replace(objective=objective), evaluate)
            elif kind == _DONE:
                study, error = content
                if error:
                    raise error
                return study


leader = _Leader()
_followers: list[_Follower] = []
_calls: list[None] = []


def call_number() -> int:
    """Of the script's latest call of `optimize`."""
    return len(_calls)


def follower() -> _Follower | None:
    """None in a process that has its own study."""
    if _followers:
        return _followers[0]
    parent, _, rest = os.getenv(_VARIABLE, "").partition(":")
    if ranks.rank():
        _followers.append(_Follower(_Board(ranks.store())))
    elif parent == str(os.getppid()) and os.getenv("LOCAL_RANK", "0") != "0":
        from torch.distributed import FileStore

        first_call, place, path = rest.split(":", 2)
        board = _Board(FileStore(path, -1), int(place))
        _followers.append(_Follower(board, int(parent), int(first_call)))
    return _followers[0] if _followers else None


@contextlib.contextmanager
def optimizing(study: Any) -> Iterator[None]:
    """Around each call of `optimize`. The followers get the leader's `study` when it ends."""
    _calls.append(None)
    try:
        yield
    except BaseException as error:
        leader.finish(study, error)
        raise
    leader.finish(study, None)
