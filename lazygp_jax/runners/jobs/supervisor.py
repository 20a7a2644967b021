"""The job itself: it runs the program, logs and scans its output, and reports.

It is run by path on the job's own host, with the path of the job's description as its argument,
and uses only the standard library, so that it starts at once and takes no memory.

The job's first process forks the supervisor, which starts the program. Both adopt orphans, so if
either is killed, the other still finds and ends all that the program started.
"""

from __future__ import annotations

import contextlib
import errno
import json
import math
import os
import selectors
import signal
import subprocess
import sys
import time
import types
from typing import Any, BinaryIO

if __name__ == "__main__":  # reach the files beside this one without importing the package
    _folder = __file__
    for _name in ("lazygp_jax.runners.jobs", "lazygp_jax.runners", "lazygp_jax"):
        sys.modules[_name] = types.ModuleType(_name)
        sys.modules[_name].__path__ = [_folder := os.path.dirname(_folder)]

from lazygp_jax.runners import processes
from lazygp_jax.runners.jobs import printed, signals
from lazygp_jax.runners.jobs.scanner import Scanner

SPEC, REPORT, STEPS, CANCEL, STOP = ".spec", ".report", ".steps", ".cancel", ".stop"
DRAFT = ".draft"
STEP_SO_FAR = "\0step\0"  # in a command, since a requeue changes it
SECONDS_TO_TIDY_UP = 5.0  # between SIGTERM and SIGKILL
SECONDS_TO_SAVE = 30.0  # the same, for a trial that is stopped early

_SECONDS_FOR_LAST_OUTPUT = 2.0  # a `tee` may outlast the program
_SECONDS_FOR_REQUEUE = 2.0  # a warned program may ask for one, and exit before it is carried out
_LONGEST_TICK = 1.0  # after a longer gap between ticks, this process too has been suspended
_RESCHEDULE = 99  # the exit status that asks Grid Engine to run the job again


def _so_far(spec: dict[str, Any]) -> tuple[list, bool]:
    """A resumable trial's curve, with the steps of this job if it was requeued, and whether its
    folder holds anything."""
    if "curve" not in spec:
        return [], False
    curve = spec["curve"]
    with contextlib.suppress(OSError, ValueError), open(spec["name"] + STEPS) as file:
        for step, text, *_ in map(json.loads, file):
            while curve and curve[-1][0] >= step:
                curve.pop()
            if not math.isnan(value := printed.number(text)):
                curve.append([step, value])
                spec["environment"]["LAZYGP_STEP"] = str(step)
    folder = spec["environment"]["LAZYGP_DIRECTORY"]
    return curve, os.path.isdir(folder) and bool(os.listdir(folder))


class _Run:
    def __init__(self, spec: dict[str, Any], log: BinaryIO, first: int, group: int) -> None:
        self._spec, self._log, self._first, self._group = spec, log, first, group
        self._scanner = Scanner(
            spec["pattern"], spec.get("stepwise", False), spec.get("objective"), *_so_far(spec)
        )
        self._inbox = signals.Inbox(group)
        self._selector = selectors.DefaultSelector()
        self._unwritten_steps = b""
        self._clock = 0.0  # seconds for which the job has run, and not been suspended
        self._last_tick = time.monotonic()
        self._next_look = 0.0
        self._kill_at = self._safe_at = math.inf
        self._stopped_by: str | None = None
        self._results_when_stopped: int | None = None
        self._passed_on: set[int] = set()
        self._termination: signals.Termination | None = None

    def run(self) -> dict[str, Any]:
        report: dict[str, Any] = {"host": os.uname().nodename, "started": time.time()}
        environment = os.environ | self._spec["environment"]
        step = environment.get("LAZYGP_STEP") or "0"
        try:
            self._program = subprocess.Popen(
                [word.replace(STEP_SO_FAR, step) for word in self._spec["command"]],
                cwd=self._spec["workdir"],
                env={name: value for name, value in environment.items() if value is not None},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                process_group=self._group,
            )
        except (OSError, ValueError) as error:
            self._write(f"The program could not start: {error}\n".encode(errors="replace"))
            report |= {"finished": time.time(), "run_time": 0.0, "error": str(error)}
            return report | ({"stopped_by": "cancel"} if os.getppid() != self._first else {})
        for stream, pipe in ((1, self._program.stdout), (2, self._program.stderr)):
            assert pipe is not None
            self._selector.register(pipe, selectors.EVENT_READ, stream)
        while self._program.poll() is None:
            self._tick()
            self._enforce()
        self._advance_clock()
        report |= {"finished": time.time(), "run_time": self._clock}
        self._wind_down()
        scanner = self._scanner
        return report | {
            "exit": self._program.returncode,
            "stopped_by": self._verdict(),
            "signalled": self._inbox.any_arrived,
            "timeout": self._spec["timeout"],
            "result": scanner.result,
            "metrics": scanner.metrics,
            "cost": None if scanner.is_stepwise else scanner.cost,  # steps carry their own
            "gradients": scanner.gradients,
            "warnings": list(scanner.warnings.values()),
            "last_line": scanner.last_lines.get(2) or scanner.last_lines.get(1),
        }

    def _tick(self) -> None:
        """Wait a moment for output, and deal with all that has happened."""
        if self._selector.get_map():
            for key, _ in self._selector.select(0.1):
                if block := os.read(key.fd, 2**20):
                    self._write(block)
                    self._scanner.feed(key.data, block)
                else:
                    self._selector.unregister(key.fileobj)
        elif self._program.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._program.wait(0.1)
        else:
            time.sleep(0.05)
        self._advance_clock()  # first, as a step at time 0 would pass for one from before a resume
        self.write_steps()
        for number, had_it in self._inbox.take():
            self._on_signal(number, had_it)
        if self._termination:
            self._termination.proceed()
        processes.reap_orphans(self._program.pid, self._inbox.witness.pid)

    def _advance_clock(self) -> None:
        before, self._last_tick = self._last_tick, time.monotonic()
        if not self._inbox.is_paused() or self._stopped_by:
            self._clock += min(self._last_tick - before, _LONGEST_TICK)

    def _others(self) -> list[int]:
        return [pid for pid in processes.descendants(os.getpid()) if pid != self._inbox.witness.pid]

    def _on_signal(self, number: int, had_it: bool) -> None:
        if self._clock > self._safe_at:  # the program had ended well before it came
            return
        scheduled = bool(self._spec.get("scheduler"))
        if had_it and self._spec.get("scheduler") == "slurm":
            processes.send(signals.missed_by_slurm(self._others()), number)
        if number in signals.ENDING and had_it:
            # The scheduler is ending the job, and it decides how long the program may take.
            self._stopped_by = self._stopped_by or "cancel"
            if not scheduled:
                self._kill_at = min(self._kill_at, self._clock + self._patience("cancel"))
        elif number in signals.ENDING and not scheduled:
            if self._stopped_by is None and self._program.returncode != 0:
                self._results_when_stopped = self._scanner.n_results
                self._stop("cancel")
        elif not had_it:  # a warning, as from sbatch --signal=B:TERM@100
            self._passed_on.add(number)
            self._program.send_signal(number)

    def _patience(self, cause: str) -> float:
        usual = SECONDS_TO_SAVE if cause == "stop" else SECONDS_TO_TIDY_UP
        return self._spec.get("kill_wait") or usual

    def _stop(self, cause: str) -> None:
        self._stopped_by, self._kill_at = cause, self._clock + self._patience(cause)
        on_slurm = self._spec.get("scheduler") == "slurm"
        self._termination = signals.Termination(self._others(), on_slurm=on_slurm)

    def _enforce(self) -> None:
        if self._program.poll() is not None:
            return
        if os.getppid() != self._first:  # the job has been killed
            self._stopped_by, self._kill_at = self._stopped_by or "cancel", 0.0
        if self._clock >= self._kill_at:
            processes.kill_descendants(os.getpid())
            self._program.wait()
        elif self._stopped_by is None and self._clock > (self._spec["timeout"] or math.inf):
            self._stop("timeout")
        elif time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + 0.1
            self._obey_files()

    def _obey_files(self) -> None:
        with contextlib.suppress(OSError):
            os.close(os.open(".", os.O_RDONLY))  # makes NFS forget that the files were missing
        if os.path.exists(self._spec["name"] + CANCEL):
            self._kill_at = min(self._kill_at, self._clock + SECONDS_TO_TIDY_UP)
            if self._stopped_by is None:
                self._stop("cancel")
                self._kill_at = self._clock + SECONDS_TO_TIDY_UP
        elif self._stopped_by is None and os.path.exists(self._spec["name"] + STOP):
            self._stop("stop")

    def _wind_down(self) -> None:
        """The program has ended. Read its last output."""
        ended = self._clock
        if self._program.returncode == 0 and not self._inbox.any_arrived:
            self._safe_at = ended + 2 * signals.SECONDS_TO_SPREAD
        if self._inbox.any_arrived and self._spec.get("scheduler"):
            wait = _SECONDS_FOR_REQUEUE
        else:
            wait = signals.SECONDS_TO_SPREAD if self._program.returncode else 0.0
        while self._job_lives() and (
            self._inbox.waiting
            or (self._clock < ended + wait and not self._stopped_by)
            or (self._clock < ended + _SECONDS_FOR_LAST_OUTPUT and self._selector.get_map())
            # A wrapper script dies of SIGTERM at once, while the training below it is saving.
            or (self._stopped_by and self._clock < self._last_moment(ended) and self._others())
        ):
            self._tick()
        for key in list(self._selector.get_map().values()):
            processes.kill_descendants(os.getpid())
            os.set_blocking(key.fd, False)
            with contextlib.suppress(BlockingIOError):
                self._write(block := os.read(key.fd, 2**20))
                self._scanner.feed(key.data, block)
        self._scanner.close()

    def _job_lives(self) -> bool:
        return os.getppid() == self._first

    def _last_moment(self, ended: float) -> float:
        return self._kill_at if self._kill_at < math.inf else ended + self._patience("stop")

    def _verdict(self) -> str | None:
        status, before = self._program.returncode, self._results_when_stopped
        if status == 0 and before is not None and self._scanner.n_results > before:
            return None  # told to end, it gave its result and ended well
        if self._stopped_by or status == 0:
            return self._stopped_by
        killed = -status in signals.ENDING and -status not in self._passed_on
        again = status == _RESCHEDULE and self._spec.get("scheduler") == "sge"
        return "cancel" if killed or again or not self._job_lives() else None

    def _write(self, block: bytes) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the log, and not the trial
            self._log.write(block)

    def write_steps(self) -> bool:
        """Append the new steps to the job's file. What a full disk refuses is kept for later."""
        if self._stopped_by != "stop" or "curve" in self._spec:  # a paused run may have saved them
            lines = (
                json.dumps([*step[:3], self._clock, *step[3:]]) + "\n"
                for step in self._scanner.steps
            )
            self._unwritten_steps += "".join(lines).encode()
        self._scanner.steps.clear()
        if self._unwritten_steps:
            with contextlib.suppress(OSError), open(self._spec["name"] + STEPS, "ab", 0) as file:
                self._unwritten_steps = self._unwritten_steps[file.write(self._unwritten_steps) :]
        return not self._unwritten_steps


def _study_exists() -> bool:
    """Links alone do not tell: some file systems never count them down, and some count none."""
    try:
        path = os.getcwd()
        return bool(os.stat(".").st_nlink) or os.path.samefile(".", path)
    except OSError as error:
        return not isinstance(error, FileNotFoundError) and error.errno != errno.ESTALE


def _deliver(name: str, run: _Run, report: dict[str, Any]) -> None:
    """Write the report whole and durably, waiting for room if the disk is full."""
    while _study_exists():
        with contextlib.suppress(OSError):
            with open(os.open(name + DRAFT, os.O_WRONLY | os.O_CREAT, 0o666), "w") as file:
                json.dump(report, file)  # while the draft lingers, `run` says that we wait
                file.truncate()
                file.flush()
                os.fsync(file.fileno())
            if run.write_steps():
                os.replace(name + DRAFT, name + REPORT)
                return
        for number in signals.ENDING:
            signal.signal(number, signal.SIG_DFL)
        time.sleep(2)


def _exit_status(status: int) -> int:
    return status if status >= 0 else 128 - status


def _supervise(spec: dict[str, Any], first: int, group: int) -> int:
    os.setpgid(0, 0)  # so that it survives a SIGKILL to the job's group, and can tidy up
    processes.adopt_orphans()
    with open(sys.stdout.fileno(), "ab", buffering=0, closefd=False) as log:
        run = _Run(spec, log, first, group)
        report = run.run()
    with contextlib.suppress(OSError), open(spec["name"] + DRAFT, "w") as file:
        json.dump(report, file)  # before the slow steps: it counts, should the job now be killed
    processes.kill_descendants(os.getpid())
    _deliver(spec["name"], run, report)
    return 0 if report.get("stopped_by") == "stop" else _exit_status(report.get("exit", 1))


def _wait_for(supervisor: int) -> int:
    for number in signals.CAUGHT:
        signal.signal(number, lambda received, _: processes.send([supervisor], received))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, signals.CAUGHT)
    status = os.waitpid(supervisor, 0)[1]
    signal.pthread_sigmask(signal.SIG_BLOCK, signals.CAUGHT)  # its id is free now
    processes.kill_descendants(os.getpid())
    return _exit_status(os.waitstatus_to_exitcode(status))


def main(spec_path: str) -> int:
    try:
        with open(spec_path, encoding="utf-8") as file:
            spec = json.load(file)
    except FileNotFoundError:
        print("This trial was given up before its job started, so the program is not run.")
        return 0
    spec["workdir"] = spec["workdir"] or os.getcwd()  # None if the scheduler has chosen it
    os.chdir(os.path.dirname(spec_path))  # names stay good if the study is moved meanwhile
    with contextlib.suppress(FileNotFoundError), open(spec["name"] + REPORT) as file:
        if json.load(file).get("stopped_by") != "cancel":  # requeued just as it finished
            return 0
    first, group = os.getpid(), os.getpgrp()
    processes.adopt_orphans()
    signal.pthread_sigmask(signal.SIG_BLOCK, signals.CAUGHT)
    supervisor = os.fork()
    return _wait_for(supervisor) if supervisor else _supervise(spec, first, group)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
