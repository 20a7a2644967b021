"""The journal: a header line, then a JSON event a line. It is only ever appended to.

Reading takes no lock. A write of several events marks all but the last with "more", and a reader
takes none of them until the last is there, so a write counts wholly or not at all.

Writers hold a lock, but do not trust it: none cuts off or replaces bytes that it has not read.
"""

from __future__ import annotations

import codecs
import contextlib
import errno
import io
import json
import logging
import os
import secrets
import shlex
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lazygp_jax.storage import files
from lazygp_jax.storage.journal import versions
from lazygp_jax.storage.journal.eventlog import Event, EventLog

NAME, KIND = "journal.jsonl", "lazygp-jax"
_HEADER_WITHIN = 2**16
_SECONDS_TO_FINISH = 0.02  # for a write that looks cut short, and may be under way
_HEADER = {"journal": KIND, "format": versions.FORMAT}
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False)
_log = logging.getLogger(__name__)


class Position(NamedTuple):
    """How far a journal has been read, and enough to notice that it has since been rewritten."""

    offset: int = 0
    newlines: int = 0
    last: bytes = b""  # the bytes that end at `offset`
    stamp: tuple[int, int, int] | None = None  # inode, size, time of change
    format: int = versions.FORMAT


class News(NamedTuple):
    events: EventLog
    lines: list[int]
    position: Position
    from_start: bool
    endless: int = 0  # the last line, if it is whole and leaves a write of results unfinished


class Overtaken(OSError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            errno.EBUSY,
            f"Another process wrote to {path} while this one held the lock, so this change was not "
            "saved. Try again, and write from one host only: this file system may not share locks.",
        )


def damaged(path: Path, line: int, problem: str) -> ValueError:
    return ValueError(
        f"{path}, line {line} is damaged: {problem}. Run `lazygp repair -C "
        f"{shlex.quote(str(path.parent))}`, which backs the journal up and keeps all that it can."
    )


def _stamp(descriptor: int) -> tuple[int, int, int]:
    status = os.fstat(descriptor)
    return status.st_ino, status.st_size, status.st_mtime_ns


def read(path: Path, since: Position) -> News:
    """The whole writes after `since`, or all of them if the file is no longer the one it was."""
    # Opened anew each time: that is when NFS fetches what other hosts have written.
    try:
        file = path.open("rb")
    except FileNotFoundError:
        return News(EventLog(), [], Position(), since.offset > 0)
    with file:
        stamp = _stamp(file.fileno())
        file.seek(since.offset - len(since.last))
        rewritten = file.read(len(since.last)) != since.last
        if not rewritten and stamp == since.stamp and stamp[1] == since.offset:
            return News(EventLog(), [], since, False)
        if since.stamp and stamp != since.stamp:
            rewritten |= stamp[0] != since.stamp[0] or stamp[1] == since.stamp[1]
        if rewritten:
            since = Position()
            file.seek(0)
        if since.offset == 0 and stamp[1] > _HEADER_WITHIN:  # a wrong file is not read to its end
            _parse(path, file.readline(_HEADER_WITHIN) + b"\n", since, rewritten)
            file.seek(0)
        return _parse(path, file.read(), since._replace(stamp=stamp), rewritten)


def _parse(path: Path, data: bytes, since: Position, from_start: bool) -> News:
    events = EventLog()
    numbers: list[int] = []
    end = whole_end = whole_count = 0
    wants_header = since.offset == 0
    for number, piece in enumerate(io.BytesIO(data), since.newlines + 1):
        is_tail = not piece.endswith(b"\n")
        end += len(piece)
        if not piece.strip():
            continue
        try:
            event = json.loads(piece.removeprefix(codecs.BOM_UTF8).decode())
        except (ValueError, RecursionError):
            event = None
        if not isinstance(event, dict):
            if is_tail:  # torn by a crash, or still being written; either way unacknowledged
                break
            raise damaged(path, number, "it is not a JSON object")
        is_whole = not event.pop("more", False)
        if wants_header:
            if event.get("journal") != _HEADER["journal"]:
                raise damaged(path, number, f"a journal starts with {json.dumps(_HEADER)}")
            versions.check_format(path, event.get("format"))
            since, wants_header = since._replace(format=event["format"]), False
        else:
            events.append(event)
            numbers.append(number)
        if is_whole:
            whole_end, whole_count = end, len(events)
    position = _advanced(since, data[:whole_end], since.stamp)
    # A crash seldom cuts a write between two lines, and a person who removes one always does.
    has_results = any(event.get("op") in ("add", "tell") for event in events[whole_count:])
    endless = numbers[-1] if has_results and not data.rpartition(b"\n")[2].strip() else 0
    return News(events[:whole_count], numbers[:whole_count], position, from_start, endless)


def read_whole(path: Path, since: Position) -> News:
    """As `read`, but results whose write has lost its last line are not passed over."""
    for pause in (_SECONDS_TO_FINISH, 0.1, 0.4, 0):  # the write may be under way
        if not (news := read(path, since)).endless:
            return news
        time.sleep(pause)
    raise damaged(path, news.endless, "it is part of a write whose last line is missing")


def after(content: bytes) -> Position:
    return _advanced(Position(), content, None)


def _advanced(position: Position, data: bytes, stamp: tuple[int, int, int] | None) -> Position:
    last = (position.last + data[-512:])[-512:]
    newlines = position.newlines + data.count(b"\n")
    return Position(position.offset + len(data), newlines, last, stamp, position.format)


def _line(event: Event) -> bytes:
    return _ENCODER.encode(event).encode(errors="backslashreplace") + b"\n"


def encoded(events: Sequence[Event], version: int) -> bytes:
    """A whole journal, of events that came from one."""
    lines = (json.dumps(e, ensure_ascii=False) for e in [_HEADER | {"format": version}, *events])
    return "\n".join([*lines, ""]).encode(errors="backslashreplace")


def set_aside(path: Path, kind: str, content: bytes) -> Path:
    name = f"{path.name}.{kind}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    files.replace(aside := path.with_name(name), content, like=path)
    return aside


def _unread(path: Path, file: io.FileIO, at: Position) -> bytes:
    """What follows `at`."""
    file.seek(at.offset - len(at.last))
    if not (found := file.readall()).startswith(at.last):
        raise Overtaken(path)
    return found[len(at.last) :]


def _cut_tail(path: Path, file: io.FileIO, at: Position) -> None:
    """Remove a write that was cut short, if that is all that follows `at`."""
    if not (tail := _unread(path, file, at)):
        return
    if b"\n" in tail.strip() and _stamp(file.fileno()) == at.stamp:
        aside = set_aside(path, "unfinished", tail)
        _log.warning("The last write to %s was cut short. What it left is now in %s.", path, aside)
    time.sleep(_SECONDS_TO_FINISH)
    if _stamp(file.fileno()) != at.stamp:
        raise Overtaken(path)
    file.truncate(at.offset)


def append(path: Path, at: Position, events: Sequence[Event]) -> Position:
    """Write durably, or not at all. The caller holds the lock, and has read up to `at`.

    Raises Overtaken if there is more to read. Returns `at` if another write came just before.
    """
    lead = _line(_HEADER) if at.offset == 0 else b"" if at.last.endswith(b"\n") else b"\n"
    lines = [_line(event | {"more": True}) for event in events[:-1]] + [_line(events[-1])]
    data, written = lead + b"".join(lines), 0
    # O_APPEND is not atomic on NFS, but there the lock holds. Elsewhere it overwrites nothing.
    with io.FileIO(path, "a+") as file:
        descriptor = file.fileno()
        try:
            _cut_tail(path, file, at)
            while written < len(data):
                written += os.write(descriptor, memoryview(data)[written:])
            end = file.tell()
            # Reports are many and cheap to lose. Only a power cut could, before the next sync.
            if any(event.get("op") != "report" for event in events):
                os.fsync(descriptor)
            inode, _, changed = _stamp(descriptor)
        except Overtaken:
            raise
        except OSError as error:
            with contextlib.suppress(OSError):
                if written and _unread(path, file, at) == data[:written]:
                    file.truncate(at.offset)
            raise OSError(
                error.errno,
                f"Cannot write to {path}: {error.strerror}. All that was saved before is safe; "
                f"make room and try again. Not saved: {lines[-1].decode().strip():.300}",
            ) from None
        if path.stat().st_ino != inode:
            raise Overtaken(path)
    if at.offset == 0:
        files.sync_folder(path.parent)
        files.sync_folder(path.parent.parent)
    return _advanced(at, data, (inode, end, changed)) if end == at.offset + len(data) else at


def rewrite(path: Path, at: Position, content: bytes) -> Position:
    """Replace what has been read, up to `at`, and keep what follows. The caller holds the lock.

    It becomes a new file, so that every process that has it open reads it again.
    """
    with io.FileIO(path, "a+") as old:
        files.replace(path, content + _unread(path, old, at), like=path)
        with io.FileIO(path, "a") as new:
            with contextlib.suppress(OSError):  # NFS may have dropped the old file
                new.write(old.readall())
            inode, _, changed = _stamp(new.fileno())
    return _advanced(Position(), content, (inode, len(content), changed))


def upgrade(path: Path, at: Position) -> Position:
    """Give the journal today's format."""
    events = path.read_bytes()[: at.offset].lstrip().partition(b"\n")[2]
    return rewrite(path, at, _line(_HEADER) + events)


def empty(path: Path, at: Position) -> None:
    rewrite(path, at, _line(_HEADER))
