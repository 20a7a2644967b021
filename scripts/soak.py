"""Kills a study's drivers, workers and jobs at random moments, and then audits it. Linux only.

Each evaluation draws a unique result, and writes it to a ledger that the tuner knows nothing of.
Drivers are forked after the imports, so that the kills fall in their work.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import gc
import json
import logging
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from absl import app, flags

import lazygp_jax as lgp
from lazygp_jax.cli.main import main as lazygp
from lazygp_jax.runners import processes

KILLS = flags.DEFINE_integer("kills", 1000, "How many.", lower_bound=1)
WRITERS = flags.DEFINE_integer("writers", 32, "Drivers that share the study.", lower_bound=1)
PAUSE = flags.DEFINE_float("pause", 0.3, "Mean seconds between kills.", lower_bound=0.01)
LENGTH = flags.DEFINE_float("length", 4, "Seconds that the longest trial takes.", lower_bound=0)
DIRECTORY = flags.DEFINE_string("directory", None, "A new one to work in. Default: a temporary one")

WRITER_KINDS = ("command", "workers", "inline", "program", "command", "inline", "command", "inline")
VICTIMS = {"driver": 2, "job": 2, "worker": 1}  # their odds
SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
SECONDS_TO_END, SECONDS_TO_STALL = 60, 600

# A ledger's line is: the result, the time, and the processes that must live to save that result.
PROGRAM = """#!/bin/bash
setsid sleep 9999 >/dev/null 2>&1 &
result=$LAZYGP_TRIAL$((10000 + RANDOM % 10000)).25
echo RESULT=-$result
sleep "${1#*=}"
read -r _ _ _ _ group _ </proc/$$/stat
echo RESULT=$result
echo "$result $EPOCHREALTIME $$ $PPID $group" >>ledger
"""


def objective(params: dict[str, Any], *, in_worker: bool) -> Iterator[float]:
    result = float(int.from_bytes(os.urandom(6)))
    child = subprocess.Popen(["sleep", "9999"], start_new_session=True) if in_worker else None
    yield -result
    time.sleep(params["seconds"])
    yield result
    if child:
        child.kill()
        child.wait()
    with open("ledger", "a") as ledger:
        ledger.write(f"{result} {time.time()} {os.getpid()}\n")


def drive(kind: str) -> NoReturn:
    """Becomes one writer, until it is killed."""
    os.setsid()
    with contextlib.suppress(OSError):  # Linux gives a new session a full share, niced or not
        Path("/proc/self/autogroup").write_text(str(os.nice(0)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with open(f"drivers/{kind}-{os.getpid()}.log", "ab") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    places = max(1, WRITERS.value // 4)
    if kind == "command":
        sys.exit(lazygp(["run", "-C", "study", "--n_iter=999999", f"--n_parallel={places}"]))
    study = lgp.Study.load("study")
    if kind == "program":
        study.optimize(study.jobs.program, 999999, n_parallel=places, progress=False)
    else:
        train = functools.partial(objective, in_worker=kind == "workers")
        study.optimize(train, 999999, n_parallel=1 + (kind == "workers"), progress=False)
    sys.exit(0)


class Process(NamedTuple):
    pid: int
    role: str
    is_busy: bool
    leads_a_group: bool


def census(drivers: dict[int, str]) -> Iterator[Process]:
    for pid in processes.descendants(os.getpid()):
        with contextlib.suppress(OSError):
            line = Path(f"/proc/{pid}/cmdline").read_bytes()
            state, _, group = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:3]
            role = "other"
            if pid in drivers:
                role = "driver"
            elif b"worker_main" in line and b"guard.py" not in line:
                role = "worker"
            elif b"/jobs/lazygp-" in line or b"train.sh" in line:
                role = "job"
            yield Process(pid, role, state in "RD", int(group) == pid)


class Kills(dict[int, list[float]]):
    """When each process id was killed. Ids come round again, so only a recent kill counts."""

    def note(self, pid: int) -> None:
        self.setdefault(pid, []).append(time.time())

    def near(self, pid: int, moment: float) -> list[float]:
        return [at for at in self.get(pid, []) if abs(at - moment) < SECONDS_TO_END]


class Soak:
    def __init__(self) -> None:
        self.drivers: dict[int, str] = {}
        self.killed = Kills()
        self.kills: collections.Counter[str] = collections.Counter()
        self.quitters: list[int] = []  # drivers that ended though nobody had killed them

    def start(self, kind: str) -> None:
        sys.stdout.flush()
        self.drivers[os.fork() or drive(kind)] = kind

    def reap(self) -> list[str]:
        """The kinds of the drivers that have ended."""
        ended = []
        with contextlib.suppress(ChildProcessError):
            while pid := os.waitpid(-1, os.WNOHANG)[0]:
                if pid in self.drivers:
                    ended.append(self.drivers.pop(pid))
                    self.quitters += [pid] * (not self.killed.near(pid, time.time()))
        return ended

    def kill_one(self) -> None:
        role = random.choices(list(VICTIMS), list(VICTIMS.values()))[0]
        found = [process for process in census(self.drivers) if process.role == role]
        found = [process for process in found if not self.killed.near(process.pid, time.time())]
        if random.random() < 0.5:  # most are asleep, and so in the middle of nothing
            found = [process for process in found if process.is_busy] or found
        if found:
            victim = random.choice(found)
            send = os.killpg if victim.leads_a_group and random.random() < 0.5 else os.kill
            with contextlib.suppress(ProcessLookupError):
                send(victim.pid, random.choice(SIGNALS))
                self.killed.note(victim.pid)
                self.kills[role] += 1

    def run(self) -> None:
        for index in range(WRITERS.value):
            self.start(WRITER_KINDS[index % len(WRITER_KINDS)])
        while self.kills.total() < KILLS.value:
            self.await_results(self.kills.total())
            time.sleep(random.expovariate(1 / PAUSE.value))
            self.kill_one()

    def await_results(self, count: int) -> None:
        """On a slow machine, kills by the clock would leave no time for a result to be lost."""
        deadline = time.monotonic() + SECONDS_TO_STALL
        while True:
            for kind in self.reap():
                self.start(kind)
            if Path("ledger").read_bytes().count(b"\n") > count:
                return
            if time.monotonic() > deadline:
                raise TimeoutError("The study has stalled.")
            time.sleep(0.2)

    def finish(self) -> list[int]:
        """Kill the drivers, and let the jobs end. Returns the processes that are left."""
        for pid in self.drivers:
            os.kill(pid, signal.SIGKILL)
            self.killed.note(pid)
        deadline = time.monotonic() + SECONDS_TO_END + LENGTH.value
        while (left := processes.descendants(os.getpid())) and time.monotonic() < deadline:
            time.sleep(0.2)
        return left


def audit(folder: Path, killed: Kills) -> tuple[dict[str, Any], dict[str, list]]:
    """The figures, and the faults of each kind."""
    trials = lgp.Study.load(folder / "study").trials
    complete = [trial for trial in trials if trial.state == "complete"]
    stored = collections.Counter(trial.value for trial in complete)
    ledger = [line.split() for line in (folder / "ledger").read_text().splitlines()]
    missing = [row for row in ledger if float(row[0]) not in stored]
    delays = {row[0]: delay for row in missing if (delay := _cut_off(row, ledger, killed))}
    events = map(json.loads, (folder / "study/journal.jsonl").read_text().splitlines())
    told = collections.Counter(e["id"] for e in events if e.get("state") == "complete")
    runs = collections.Counter(row[0].partition(".")[0][:-5] for row in ledger if len(row) > 3)
    finished = {float(row[0]) for row in ledger}
    figures = {
        "trials": dict(collections.Counter(trial.state for trial in trials)),
        "evaluations that finished": len(ledger),
        "of those, killed themselves before they had saved": len(delays),
        "of those, by a kill of": dict(
            collections.Counter(_victim(row, killed) for row in missing if row[0] in delays)
        ),
        "seconds from such a finish to its kill, at most": round(
            max(delays.values(), default=0), 3
        ),
    }
    faults: dict[str, list] = {
        "results lost": [row for row in missing if row[0] not in delays],
        "results doubled": [key for c in (stored, told, runs) for key, n in c.items() if n > 1],
        "results that no evaluation gave": [t.id for t in complete if t.value not in finished],
        "wrong curves": [trial.id for trial in complete if not _has_its_curve(trial)],
        "trials left running": [trial.id for trial in trials if trial.state == "running"],
    }
    return figures, faults


def _cut_off(row: list[str], ledger: list[list[str]], killed: Kills) -> float | None:
    """If a process that held the result was itself killed, how long after the finish."""
    finish = float(row[1])
    at = min((at for pid in row[2:] for at in killed.near(int(pid), finish)), default=None)
    if at is None or any(later[2] == row[2] and finish < float(later[1]) < at for later in ledger):
        return None  # a process has saved each result before it starts on the next
    return at - finish


def _victim(row: list[str], killed: Kills) -> str:
    roles = ("the program", "its supervisor", "the job") if len(row) > 3 else ("the function",)
    pairs = zip(roles, row[2:], strict=True)
    return next(role for role, pid in pairs if killed.near(int(pid), float(row[1])))


def _has_its_curve(trial: lgp.Trial) -> bool:
    """A worker may finish after its driver's death, when nobody takes its steps."""
    whole = [(1, -(trial.value or 0)), (2, trial.value)]
    return trial.curve == whole[: 2 if "job" in trial.notes else len(trial.curve)]


def _last_words(folder: Path, pid: int | str) -> Iterator[tuple[str, str]]:
    for path in folder.glob(f"drivers/*-{pid}.log"):
        # A traceback that is indented is quoted from a job's log.
        yield path.name, f"\n{path.read_text(errors='replace')}".rpartition("\nTraceback (most")[2]


def _crashes(folder: Path) -> list[str]:
    """The logs that end in an exception, other than those that we provoke."""
    expected = re.compile(r"(?m)^(KeyboardInterrupt|\S*ObjectiveError)")
    logs = _last_words(folder, "*")
    return [name for name, text in logs if text.startswith(" recent") and not expected.search(text)]


def _saw_an_outage(folder: Path, pid: int) -> bool:
    """A driver rightly stops if we kill many of its trials in a row."""
    return any("so the study has stopped" in text for _, text in _last_words(folder, pid))


def main(_: list[str]) -> int:
    folder = Path(DIRECTORY.value or tempfile.mkdtemp(prefix="lazygp-soak-")).absolute()
    (folder / "drivers").mkdir(parents=True)
    os.chdir(folder)
    logging.getLogger().handlers.clear()  # absl's
    Path("ledger").touch()
    Path("train.sh").write_text(PROGRAM)
    Path("train.sh").chmod(0o755)
    search = ["--random_search_only", "--max_steps=2", "--stopping=none", "--kill_wait=1"]
    lazygp(
        ["init", "-C", "study", f"--param=seconds:float:0:{LENGTH.value}", *search, "./train.sh"]
    )
    lazygp(["run", "-C", "study", "--n_iter=1"])  # which also imports what every driver needs
    gc.freeze()  # or each fork would copy all of that
    processes.adopt_orphans()
    soak, own, start = Soak(), os.getpid(), time.monotonic()
    try:
        soak.run()
        left = soak.finish()
    finally:
        if os.getpid() == own:  # a driver leaves through here too
            processes.kill_descendants(own)
    lazygp(["run", "-C", "study", "--n_iter=0"])
    figures, faults = audit(folder, soak.killed)
    quitters = [pid for pid in soak.quitters if not _saw_an_outage(folder, pid)]
    figures["drivers that took the kills for an outage"] = len(soak.quitters) - len(quitters)
    faults |= {
        "processes left": left,
        "drivers that quit for another reason": quitters,
        "drivers that crashed": _crashes(folder),
    }
    (folder / "killed.json").write_text(json.dumps(soak.killed))
    print(f"\nIn {folder}, {WRITERS.value} writers, {time.monotonic() - start:.0f} s")
    for name, figure in {"kills": dict(soak.kills), **figures}.items():
        print(f"{name}: {figure}")
    for name, found in faults.items():
        print(f"{name}: {len(found)}", *found[:10])
    return int(any(faults.values()))


if __name__ == "__main__":
    app.run(main)
