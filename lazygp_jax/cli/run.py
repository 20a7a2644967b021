"""The commands that choose trials: run, run-single, manual-run and suggest."""

from __future__ import annotations

import contextlib
import logging
import math
import re
import sys
from collections.abc import Iterator

from lazygp_jax.cli import given, wording
from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.core.state import WORKED, State
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners import environment
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import files, locks, output
from lazygp_jax.study.preview import look
from lazygp_jax.study.study import Study

_USUAL_TRIALS = 20
_KINDS_SHOWN = 5


def _define_job(flags: Flags) -> None:
    flags.duration("timeout", "How long each trial may run, in place of the stored limit.")
    flags.number("sleep", None, "Seconds between polls of the scheduler. Default: 10, or 1 locally")


def define_run(flags: Flags) -> None:
    flags.integer("n_iter", None, "How many new trials to start. Default: 20, without a total")
    flags.integer("total_trials", None, "Go on until the study has this many finished trials.")
    flags.integer("total_steps", None, "Go on until the study's trials have made this many steps.")
    flags.duration("total_time", "Go on until the study's trials have run for this long in all.")
    flags.number("total_cost", None, "Go on while a trial fits into this sum of the COST= lines.")
    _define_places(flags)


def define_confirm(flags: Flags) -> None:
    flags.integer("top", 3, "How many of the leading params to run again.", least=1)
    flags.integer("seeds", 10, "How many fresh seeds each gets.", least=2)
    _define_places(flags)


def _define_places(flags: Flags) -> None:
    flags.integer(
        "n_parallel",
        None,
        "How many jobs to keep going, earlier ones included. Default: 1, or one for each GPU",
        least=1,
    )
    flags.string("gpus", None, "GPUs such as 0,1, one for each local job. Repeat one to share it.")
    _define_job(flags)


def define_single(flags: Flags) -> None:
    flags.switch("wait", "Wait for the trial, and exit with 1 if it fails or is lost.")
    _define_job(flags)


def _say(line: str, *, aside: bool = False) -> None:
    from tqdm import tqdm

    stream = sys.stderr if aside else sys.stdout
    try:
        tqdm.write(line, stream)
        stream.flush()
    except OSError as error:
        if not files.no_room(error):  # the output may go to the disk that has filled
            raise


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name != "lazygp_jax.failures":  # each trial has a line of its own
            _say(record.getMessage())


class _Lines:
    """Prints a line for each trial that ends, and the end of the log for a new kind of failure."""

    def __init__(self, study: Study, total: float) -> None:
        self._study, self._total = study, total
        self._kinds: set[str] = set()
        self.ended: list[Trial] = []

    def __call__(self, trial: Trial) -> None:
        study = self._study
        self.ended.append(trial)
        total = f"/{max(self._total, len(self.ended))}" if self._total < math.inf else ""
        count = f"[{len(self.ended)}{total}]"
        _say(f"{count} {wording.summary(study, trial)}; {wording.best_so_far(study)}")
        kind = re.sub(r"[\d.]+", "", ":".join((trial.reason or "").split(":")[:2]))
        if (
            trial.state == State.FAILED
            and kind not in self._kinds
            and len(self._kinds) < _KINDS_SHOWN
        ):
            self._kinds.add(kind)
            _say(output.evidence(study.directory, trial), aside=True)


@contextlib.contextmanager
def _opened(flags: Flags) -> Iterator[Study]:
    study = Study.load(flags.path)
    locks.warn_if_local(flags.path)
    log, notices = logging.getLogger("lazygp_jax"), _Notices()
    log.addHandler(notices)
    try:
        with environment.confined_to(study.settings.options.device):
            yield study
    except KeyboardInterrupt:
        wait = flags.line("run", "--n_iter", "0")
        print(f"\nStopped. Jobs that have started go on; `{wait}` waits for them.", file=sys.stderr)
        raise
    finally:
        log.removeHandler(notices)


def _gpus(flags: Flags) -> list[int] | None:
    if flags.gpus is None:
        return None
    if not re.fullmatch(r"\d{1,9}(, *\d{1,9})*", flags.gpus.strip(), re.ASCII):
        raise UsageError(f"--gpus takes GPU numbers such as 0,1, not {flags.gpus!r}.")
    return [int(number) for number in flags.gpus.split(",")]


def _expected(study: Study, flags: Flags, n_trials: int | None, n_running: int) -> float:
    count = math.inf if n_trials is None else n_running + n_trials
    if flags.total_trials is None:
        return count
    finished = sum(trial.state not in (State.RUNNING, State.LOST) for trial in study.trials)
    if finished >= flags.total_trials:
        print(f"The study already has {finished} finished trials.")
    return min(count, flags.total_trials - finished)


def run(flags: Flags) -> None:
    """Run trials, and wait for them and for any jobs already running.

    Jobs outlive this command. If it is killed, run it again and it collects them.
    """
    total_time = flags.seconds("total_time")
    totals = flags.total_trials, flags.total_steps, total_time, flags.total_cost
    has_total = any(total is not None for total in totals)
    n_trials = _USUAL_TRIALS if flags.n_iter is None and not has_total else flags.n_iter
    gpus, timeout = _gpus(flags), flags.seconds("timeout")
    with _opened(flags) as study:
        if flags.total_steps is not None and study.max_steps is None:
            raise UsageError("--total_steps needs a study with max_steps; use --total_trials.")
        earlier = set(study.jobs.running())
        lines = _Lines(study, _expected(study, flags, n_trials, len(earlier)))
        study.optimize(
            study.jobs.program,
            n_trials,
            n_parallel=flags.n_parallel or len(gpus or [0]),
            callbacks=[lambda _, trial: lines(trial)],
            progress=sys.stderr.isatty(),
            total_trials=flags.total_trials,
            total_steps=flags.total_steps,
            total_time=total_time,
            total_cost=flags.total_cost,
            trial_timeout=timeout,
            gpus=gpus,
            poll_interval=flags.sleep,
        )
    # An earlier driver's losses say nothing of the program.
    own = [trial for trial in lines.ended if trial not in earlier]
    if own and not any(trial.state in WORKED for trial in study.trials):
        raise ValueError(
            f"No trial has given a result. {output.evidence(study.directory, own[-1])}"
        )
    if any(trial.state != State.COMPLETE for trial in lines.ended):
        print(f"Ended in this run: {wording.counts(lines.ended)}.")
    if paused := sum(trial.state == State.PAUSED for trial in study.trials):
        print(f"Paused: {paused}, which a later run may resume.")
    for line in wording.conclusion(study):
        print(line)


def confirm(flags: Flags) -> None:
    """Run the leading params on fresh seeds, and give a figure to publish.

    The program must take its seed from $LAZYGP_SEED. If this command is killed, run it again.
    """
    gpus, timeout = _gpus(flags), flags.seconds("timeout")
    with _opened(flags) as study:
        lines = _Lines(study, math.inf)
        found = study.confirm(
            study.jobs.program,
            flags.top,
            flags.seeds,
            n_parallel=flags.n_parallel or len(gpus or [0]),
            callbacks=[lambda _, trial: lines(trial)],
            progress=sys.stderr.isatty(),
            trial_timeout=timeout,
            gpus=gpus,
            poll_interval=flags.sleep,
        )
    print(f"\n{found}\nWinner: {wording.spelt(study, nesting.flattened(found.params))}")


def _start_one(flags: Flags, study: Study, params: Params | None) -> int:
    trial = study.jobs.submit(params, timeout=flags.seconds("timeout"))
    spelt = wording.spelt(study, trial.flat_params)
    verb = "Resumed" if trial._resumed_at else "Started"
    print(f"{verb} trial {trial.id} as job {trial.notes['job_id']}: {spelt}")
    print(f"Its log is {output.log_path(study.directory, trial)}")
    if not flags.wait:
        return 0
    study.jobs.wait(
        [trial], callback=_Lines(study, 1), poll_interval=flags.sleep, progress=sys.stderr.isatty()
    )
    if trial.state == State.PAUSED:  # it has not ended, so it has had no line
        print(wording.summary(study, trial))
    return int(trial.state not in WORKED)


def run_single(flags: Flags) -> int:
    """Start one trial, however many are running."""
    with _opened(flags) as study:
        return _start_one(flags, study, None)


def manual_run(flags: Flags) -> int:
    """Start one trial with the values that you give."""
    with _opened(flags) as study:
        return _start_one(flags, study, given.params(flags, study))


def suggest(flags: Flags) -> None:
    """Print the trial that would be next, as a manual-run line. Nothing is started."""
    study = look(flags.path)
    with environment.confined_to(study.settings.options.device):
        trial = study.suggest()
    if trial.id in (known.id for known in study.trials):
        print(f"# Trial {trial.id} is next, and goes on from its folder.")
        print(flags.line("run-single"))
        return
    if trial.prediction:
        median, lower, upper = trial.prediction
        print(f"# The model expects {median:.6g} (95%: {lower:.6g} to {upper:.6g}).")
    define_single(own := Flags())
    fence = ["--"] if given.clashes(own, study.space) else []
    print(flags.line("manual-run", *fence, *wording.as_flags(study, trial.flat_params)))
