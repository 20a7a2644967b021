"""The journal's file: a header line, then a JSON entry a line. It is only ever appended to.

Reading takes no lock. A write of several entries marks all but the last with "more", and a reader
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

from lazygp_jax.core.events import Added, Ended, Reported
from lazygp_jax.storage import files
from lazygp_jax.storage.journal import codec, versions
from lazygp_jax.storage.journal.codec import Entry
from lazygp_jax.storage.journal.eventlog import EventLog

NAME = "journal.jsonl"

_KIND = "lazygp-jax"
_HEADER = {"journal": _KIND, "format": versions.FORMAT}
_MORE = "more"
_HEADER_WITHIN = 2**16  # bytes
_BYTES_REMEMBERED = 512  # of what was read last
_SECONDS_TO_FINISH = 0.02  # for a write that looks cut short, and may be under way
_PAUSES_TO_FINISH = (_SECONDS_TO_FINISH, 0.1, 0.4, 0)
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False)
_log = logging.getLogger(__name__)


class Stamp(NamedTuple):
    inode: int
    size: int
    changed_at: int


class Position(NamedTuple):
    """How far a journal has been read, and enough to notice that it has since been rewritten."""

    offset: int = 0
    newlines: int = 0
    last: bytes = b""  # the bytes that end at `offset`
    stamp: Stamp | None = None
    format: int = versions.FORMAT


class News(NamedTuple):
    events: EventLog  # their entries are not checked yet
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


def parsed(line: bytes) -> Entry | None:
    """None if it is not a JSON object."""
    try:
        found = json.loads(line.removeprefix(codecs.BOM_UTF8).decode())
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def pop_more(entry: Entry) -> bool:
    """Remove the mark that says that the next line belongs to the same write, and return it."""
    return bool(entry.pop(_MORE, False))


def header_format(entry: Entry) -> int | None:
    """The format that it names, if it is a header."""
    version = entry.get("format")
    return version if entry.get("journal") == _KIND and isinstance(version, int) else None


def _stamp(file: io.IOBase) -> Stamp:
    status = os.fstat(file.fileno())
    return Stamp(status.st_ino, status.st_size, status.st_mtime_ns)


def _is_replaced(then: Stamp | None, now: Stamp) -> bool:
    """Whether the file has changed in a way that an append does not explain."""
    if then is None or now == then:
        return False
    return now.inode != then.inode or now.size == then.size


def read(path: Path, since: Position) -> News:
    """The whole writes after `since`, or all of them if the file is no longer the one it was."""
    # Opened anew each time: that is when NFS fetches what other hosts have written.
    try:
        file = path.open("rb")
    except FileNotFoundError:
        return News(EventLog(), [], Position(), from_start=since.offset > 0)
    with file:
        stamp = _stamp(file)
        file.seek(since.offset - len(since.last))
        ends_as_it_did = file.read(len(since.last)) == since.last
        if ends_as_it_did and stamp == since.stamp and stamp.size == since.offset:
            return News(EventLog(), [], since, from_start=False)
        is_rewritten = not ends_as_it_did or _is_replaced(since.stamp, stamp)
        if is_rewritten:
            since = Position()
            file.seek(0)
        if since.offset == 0 and stamp.size > _HEADER_WITHIN:  # a wrong file is not read to its end
            _parse(path, file.readline(_HEADER_WITHIN) + b"\n", since, is_rewritten)
            file.seek(0)
        return _parse(path, file.read(), since._replace(stamp=stamp), is_rewritten)


def _parse(path: Path, data: bytes, since: Position, from_start: bool) -> News:
    events = EventLog()
    numbers: list[int] = []
    end = 0
    whole_end = 0  # the bytes of the writes that are whole
    n_whole = 0  # and their events
    wants_header = since.offset == 0
    for number, line in enumerate(io.BytesIO(data), since.newlines + 1):
        end += len(line)
        if not line.strip():
            continue
        entry = parsed(line)
        if entry is None:
            if not line.endswith(b"\n"):  # torn, or still being written; either way unacknowledged
                break
            raise damaged(path, number, "it is not a JSON object")
        has_more = pop_more(entry)
        if wants_header:
            since = since._replace(format=_checked_header(path, number, entry))
            wants_header = False
        else:
            events.append_entry(entry)
            numbers.append(number)
        if not has_more:
            whole_end = end
            n_whole = len(events)
    position = _advanced(since, data[:whole_end], since.stamp)
    endless = numbers[-1] if _lacks_its_last_line(events[n_whole:], data) else 0
    return News(events[:n_whole], numbers[:n_whole], position, from_start, endless)


def _checked_header(path: Path, number: int, entry: Entry) -> int:
    if entry.get("journal") != _KIND:
        raise damaged(path, number, f"a journal starts with {json.dumps(_HEADER)}")
    versions.check_format(path, entry.get("format"))
    return int(entry["format"])


def _lacks_its_last_line(unfinished: EventLog, data: bytes) -> bool:
    """A crash seldom cuts a write between two lines, and a person who removes one always does."""
    has_results = any(codec.kind_of(entry) in (Added, Ended) for entry in unfinished.entries())
    return has_results and not data.rpartition(b"\n")[2].strip()


def read_whole(path: Path, since: Position) -> News:
    """As `read`, but results whose write has lost its last line are not passed over."""
    for pause in _PAUSES_TO_FINISH:  # the write may be under way
        news = read(path, since)
        if not news.endless:
            return news
        time.sleep(pause)
    raise damaged(path, news.endless, "it is part of a write whose last line is missing")


def after(content: bytes) -> Position:
    return _advanced(Position(), content, None)


def _advanced(position: Position, data: bytes, stamp: Stamp | None) -> Position:
    last = (position.last + data[-_BYTES_REMEMBERED:])[-_BYTES_REMEMBERED:]
    newlines = position.newlines + data.count(b"\n")
    return Position(position.offset + len(data), newlines, last, stamp, position.format)


def _line(entry: Entry) -> bytes:
    return _ENCODER.encode(entry).encode(errors="backslashreplace") + b"\n"


def encoded(entries: Sequence[Entry], version: int) -> bytes:
    """A whole journal, of entries that came from one."""
    header = _HEADER | {"format": version}
    lines = [json.dumps(entry, ensure_ascii=False) + "\n" for entry in [header, *entries]]
    return "".join(lines).encode(errors="backslashreplace")


def set_aside(path: Path, kind: str, content: bytes) -> Path:
    when = time.strftime("%Y%m%d-%H%M%S")
    aside = path.with_name(f"{path.name}.{kind}-{when}-{secrets.token_hex(2)}")
    files.replace(aside, content, like=path)
    return aside


def _unread(path: Path, file: io.FileIO, at: Position) -> bytes:
    """What follows `at`."""
    file.seek(at.offset - len(at.last))
    found = file.readall()
    if not found.startswith(at.last):
        raise Overtaken(path)
    return found[len(at.last) :]


def _cut_tail(path: Path, file: io.FileIO, at: Position) -> None:
    """Remove a write that was cut short, if that is all that follows `at`."""
    tail = _unread(path, file, at)
    if not tail:
        return
    has_a_whole_line = b"\n" in tail.strip()
    if has_a_whole_line and _stamp(file) == at.stamp:
        aside = set_aside(path, "unfinished", tail)
        _log.warning("The last write to %s was cut short. What it left is now in %s.", path, aside)
    time.sleep(_SECONDS_TO_FINISH)
    if _stamp(file) != at.stamp:
        raise Overtaken(path)
    file.truncate(at.offset)


def _lead(at: Position) -> bytes:
    """What must come before the next entry."""
    if at.offset == 0:
        return _line(_HEADER)
    return b"" if at.last.endswith(b"\n") else b"\n"


def append(path: Path, at: Position, entries: Sequence[Entry]) -> Position:
    """Write durably, or not at all. The caller holds the lock, and has read up to `at`.

    Raises Overtaken if there is more to read. Returns `at` if another write came just before.
    """
    first_lines = [_line(entry | {_MORE: True}) for entry in entries[:-1]]
    last_line = _line(entries[-1])
    data = b"".join([_lead(at), *first_lines, last_line])
    written = 0
    # O_APPEND is not atomic on NFS, but there the lock holds. Elsewhere it overwrites nothing.
    with io.FileIO(path, "a+") as file:
        try:
            _cut_tail(path, file, at)
            while written < len(data):
                written += os.write(file.fileno(), memoryview(data)[written:])
            end = file.tell()
            # Reports are many and cheap to lose. Only a power cut could, before the next sync.
            if any(codec.kind_of(entry) is not Reported for entry in entries):
                os.fsync(file.fileno())
            stamp = _stamp(file)
        except Overtaken:
            raise
        except OSError as error:
            with contextlib.suppress(OSError):
                if written and _unread(path, file, at) == data[:written]:
                    file.truncate(at.offset)
            raise OSError(
                error.errno,
                f"Cannot write to {path}: {error.strerror}. All that was saved before is safe; "
                f"make room and try again. Not saved: {last_line.decode().strip():.300}",
            ) from None
        if path.stat().st_ino != stamp.inode:
            raise Overtaken(path)
    if at.offset == 0:
        files.sync_folder(path.parent)
        files.sync_folder(path.parent.parent)
    if end != at.offset + len(data):
        return at
    return _advanced(at, data, stamp._replace(size=end))


def rewrite(path: Path, at: Position, content: bytes) -> Position:
    """Replace what has been read, up to `at`, and keep what follows. The caller holds the lock.

    It becomes a new file, so that every process that has it open reads it again.
    """
    with io.FileIO(path, "a+") as old:
        files.replace(path, content + _unread(path, old, at), like=path)
        with io.FileIO(path, "a") as new:
            with contextlib.suppress(OSError):  # NFS may have dropped the old file
                new.write(old.readall())
            stamp = _stamp(new)
    return _advanced(Position(), content, stamp._replace(size=len(content)))


def upgrade(path: Path, at: Position) -> Position:
    """Give the journal today's format."""
    read_so_far = path.read_bytes()[: at.offset]
    _, _, entries = read_so_far.lstrip().partition(b"\n")
    return rewrite(path, at, _line(_HEADER) + entries)


def empty(path: Path, at: Position) -> None:
    rewrite(path, at, _line(_HEADER))
