"""The process that is a job: it runs the program, logs and scans its output, and reports.

It is run by path on the job's own host, with the path of the job's description as its argument,
and uses only the standard library, so that it starts at once and takes no memory.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import re
import selectors
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any, BinaryIO

SPEC, REPORT, CANCEL = ".spec", ".report", ".cancel"
SECONDS_TO_TIDY_UP = 5.0  # between SIGTERM and SIGKILL

_SECONDS_FOR_LAST_OUTPUT = 2.0  # a `tee` may outlast the program
_LONGEST_LINE = 2**16
_MOST_GRADIENTS = 1000
_GRADIENT = re.compile(r"GRAD:([^=\n]{1,200})=(.*)")
_COLOURS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_ENDING = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_WARNINGS = (signal.SIGUSR1, signal.SIGUSR2)  # what schedulers send ahead of a limit

# Leads the program's process group, and kills it once this process is gone, however that comes.
_GUARD = 'trap "" TERM INT HUP USR1 USR2; echo; read _; kill -s KILL 0'


class Scanner:
    """Finds the last result and gradients in streams of any size, a block at a time."""

    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(pattern, re.MULTILINE)
        self._unfinished: dict[int, bytes] = {}  # each starts with the break that came before it
        self.result: str | None = None
        self.gradients: dict[str, str] = {}
        self.last_lines: dict[int, str] = {}

    def feed(self, stream: int, block: bytes) -> None:
        data = self._unfinished.get(stream, b"\n") + block
        cut = max(data.rfind(b"\n"), data.rfind(b"\r"))
        rest = data[cut:]
        if len(rest) > 2 * _LONGEST_LINE:
            rest = rest[:_LONGEST_LINE] + rest[-_LONGEST_LINE:]
        self._unfinished[stream] = rest
        self._scan(stream, data[:cut])

    def close(self) -> None:
        for stream in list(self._unfinished):
            self.feed(stream, b"\n")

    def _scan(self, stream: int, lines: bytes) -> None:
        text = lines.decode(errors="replace")
        if "\x1b" in text:
            text = _COLOURS.sub("", text)
        flat = text.replace("\r", "\n")
        for match in _at_line_starts(self._pattern, text, flat):
            self.result = (match[1] or "")[:200]
        for match in _at_line_starts(_GRADIENT, text, flat):
            if len(self.gradients) < _MOST_GRADIENTS:
                self.gradients[match[1].strip()] = match[2][:200]
        if last := flat.rstrip().rpartition("\n")[2].strip():
            self.last_lines[stream] = last[:200]


def _at_line_starts(pattern: re.Pattern, text: str, flat: str) -> Iterator[re.Match]:
    for match in pattern.finditer(flat):
        start = flat.rfind("\n", 0, match.start() + 1)
        # A progress bar leaves its line open, so what is printed next follows it directly.
        if text[start] == "\r" or not flat[start : match.start()].strip():
            yield match


class _Run:
    def __init__(self, spec: dict[str, Any], log: BinaryIO) -> None:
        self._spec, self._log = spec, log
        self._scanner = Scanner(spec["pattern"])
        self._stopped_by: str | None = None
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            process_group=0,
        )
        assert self._guard.stdout is not None
        self._guard.stdout.readline()  # its traps are set
        self._kill_at = math.inf
        self._program: subprocess.Popen | None = None
        for number in _ENDING:
            signal.signal(number, lambda *_: self._stop("cancel"))
        for number in _WARNINGS:
            signal.signal(number, lambda received, _: self._signal(received))

    def _signal(self, number: int) -> None:
        # The guard is never reaped, so the group's id cannot have passed to anyone else.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._guard.pid, number)

    def _stop(self, cause: str) -> None:
        succeeded = self._program is not None and self._program.returncode == 0
        if self._stopped_by is None and not succeeded:
            self._stopped_by, self._kill_at = cause, time.monotonic() + SECONDS_TO_TIDY_UP
            self._signal(signal.SIGTERM)

    def run(self) -> dict[str, Any]:
        report: dict[str, Any] = {"host": os.uname().nodename, "started": time.time()}
        start = time.monotonic()
        try:
            program = self._program = subprocess.Popen(
                self._spec["command"],
                cwd=self._spec["workdir"],
                env=os.environ | self._spec["environment"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                process_group=self._guard.pid,
            )
        except (OSError, ValueError) as error:
            self._write(f"The program could not start: {error}\n".encode(errors="replace"))
            return report | {"finished": time.time(), "run_time": 0.0, "error": str(error)}
        run_time = self._follow(program, start)
        if program.returncode != 0:
            time.sleep(0.2)  # a scheduler signals every process, and may come to this one last
        guard_killed = os.waitid(os.P_PID, self._guard.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        if self._stopped_by is None and (guard_killed or -program.returncode in _ENDING):
            self._stopped_by = "cancel"
        self._signal(signal.SIGKILL)
        self._scanner.close()
        last_lines = self._scanner.last_lines
        return report | {
            "finished": report["started"] + run_time,
            "run_time": run_time,
            "exit": program.returncode,
            "stopped_by": self._stopped_by,
            "timeout": self._spec["timeout"],
            "result": self._scanner.result,
            "gradients": self._scanner.gradients,
            "last_line": last_lines.get(2) or last_lines.get(1),
        }

    def _follow(self, program: subprocess.Popen, start: float) -> float:
        """Copy the output until the program has ended, and return how long it ran."""
        run_time, next_look = math.inf, start
        selector = selectors.DefaultSelector()
        for stream, pipe in ((1, program.stdout), (2, program.stderr)):
            assert pipe is not None
            selector.register(pipe, selectors.EVENT_READ, stream)
        while True:
            if not selector.get_map():
                with contextlib.suppress(subprocess.TimeoutExpired):
                    program.wait(0.1)
            # Taken before the pipes are read, so a slow disk cannot cost the last of the output.
            overdue = time.monotonic() - start > run_time + _SECONDS_FOR_LAST_OUTPUT
            for key, _ in selector.select(0.1) if selector.get_map() else ():
                if block := os.read(key.fd, 2**20):
                    self._write(block)
                    self._scanner.feed(key.data, block)
                else:
                    selector.unregister(key.fileobj)
            now = time.monotonic()
            if program.poll() is not None:
                run_time = min(run_time, now - start)
                if overdue or not selector.get_map():
                    return run_time
            elif now > self._kill_at:
                self._signal(signal.SIGKILL)
                program.kill()
            elif now - start > (self._spec["timeout"] or math.inf):
                self._stop("timeout")
            elif now > next_look:
                next_look = now + 0.5
                if os.path.exists(self._spec["name"] + CANCEL):
                    self._stop("cancel")

    def _write(self, block: bytes) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the log, and not the trial
            self._log.write(block)


def _deliver(name: str, report: dict[str, Any]) -> None:
    """Write the report whole and durably, waiting for room if the disk is full."""
    for number in _ENDING:
        signal.signal(number, signal.SIG_DFL)
    while os.stat(".").st_nlink:  # until the study itself is removed
        try:
            with open(name + ".draft", "w") as file:
                json.dump(report, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(name + ".draft", name + REPORT)
            return
        except OSError:
            time.sleep(2)


def main(spec_path: str) -> int:
    try:
        with open(spec_path, encoding="utf-8") as file:
            spec = json.load(file)
    except FileNotFoundError:
        print("This trial was given up before its job started, so the program is not run.")
        return 0
    os.chdir(os.path.dirname(spec_path))  # names stay good if the study is moved meanwhile
    with contextlib.suppress(FileNotFoundError), open(spec["name"] + REPORT) as file:
        if json.load(file).get("stopped_by") != "cancel":  # requeued just as it finished
            return 0
    with open(sys.stdout.fileno(), "ab", buffering=0, closefd=False) as log:
        report = _Run(spec, log).run()
    _deliver(spec["name"], report)
    return 0 if report.get("exit") == 0 else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
