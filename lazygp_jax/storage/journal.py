"""The journal: a header line, then a JSON event a line. It is only ever appended to.

Reading takes no lock. A write of several events marks all but the last with "more", and a reader
takes none of them until the last is there, so a write counts wholly or not at all.
"""

from __future__ import annotations

import codecs
import contextlib
import io
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lazygp_jax.storage import files, versions
from lazygp_jax.storage.eventlog import Event, EventLog

NAME = "journal.jsonl"
_HEADER_WITHIN = 2**16
_HEADER = {"journal": "lazygp-jax", "format": versions.FORMAT}
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False)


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


def damaged(path: Path, line: int, problem: str) -> ValueError:
    return ValueError(
        f"{path}, line {line} is damaged: {problem}. Mend or remove that line; the others are "
        "untouched."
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
    return News(events[:whole_count], numbers[:whole_count], position, from_start)


def _advanced(position: Position, data: bytes, stamp: tuple[int, int, int] | None) -> Position:
    last = (position.last + data[-512:])[-512:]
    newlines = position.newlines + data.count(b"\n")
    return Position(position.offset + len(data), newlines, last, stamp, position.format)


def _line(event: Event) -> bytes:
    return _ENCODER.encode(event).encode(errors="backslashreplace") + b"\n"


def append(path: Path, at: Position, events: Sequence[Event]) -> Position:
    """Write durably, or not at all. The caller holds the lock, and has read up to `at`."""
    lead = _line(_HEADER) if at.offset == 0 else b"" if at.last.endswith(b"\n") else b"\n"
    lines = [_line(event | {"more": True}) for event in events[:-1]] + [_line(events[-1])]
    data = lead + b"".join(lines)
    # O_APPEND is not atomic on NFS, so the place is given instead.
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
    try:
        if os.fstat(descriptor).st_size > at.offset:
            os.ftruncate(descriptor, at.offset)
        os.lseek(descriptor, at.offset, os.SEEK_SET)
        unwritten = memoryview(data)
        while unwritten:
            unwritten = unwritten[os.write(descriptor, unwritten) :]
        # Reports are many and cheap to lose. Only a power cut could, and the next sync saves them.
        if any(event.get("op") != "report" for event in events):
            os.fsync(descriptor)
        stamp = _stamp(descriptor)
    except OSError as error:
        with contextlib.suppress(OSError):
            os.ftruncate(descriptor, at.offset)
        raise OSError(
            error.errno,
            f"Cannot write to {path}: {error.strerror}. All that was saved before is safe; make "
            f"room and try again. Not saved: {lines[-1].decode().strip():.300}",
        ) from None
    finally:
        os.close(descriptor)
    if at.offset == 0:
        files.sync_folder(path.parent)
        files.sync_folder(path.parent.parent)
    return _advanced(at, data, stamp)


def upgrade(path: Path, at: Position) -> Position:
    """Give the journal today's format. The caller holds the lock, and has read up to `at`.

    It becomes a new file, so that an earlier release that has it open reads its header again.
    """
    events = path.read_bytes()[: at.offset].lstrip().partition(b"\n")[2]
    files.replace(path, content := _line(_HEADER) + events, like=path)
    with path.open("rb") as file:
        return _advanced(Position(), content, _stamp(file.fileno()))


def empty(path: Path) -> None:
    files.replace(path, _line(_HEADER))
