"""The commands that choose trials: run, run-single, manual-run and suggest."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Iterator

from lazygp_jax.cli import status
from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.exchange import cells
from lazygp_jax.runners import environment
from lazygp_jax.runners.program import as_flags
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage import locks, output
from lazygp_jax.storage.trial import Trial
from lazygp_jax.study.study import Study


def _define_job(flags: Flags) -> None:
    flags.number("timeout", None, "Seconds that each trial may run, in place of the stored limit.")
    flags.number("sleep", None, "Seconds between polls of the scheduler. Default: 10, or 1 locally")


def define_run(flags: Flags) -> None:
    flags.integer("n_iter", 20, "How many new trials to start.")
    flags.integer("n_parallel", 1, "How many jobs to keep going, earlier ones included.", least=1)
    _define_job(flags)


def define_single(flags: Flags) -> None:
    flags.switch("wait", "Wait for the trial, and exit with 1 unless it completes.")
    _define_job(flags)


def _say(line: str) -> None:
    from tqdm import tqdm

    tqdm.write(line)
    sys.stdout.flush()


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name != "lazygp_jax.failures":  # each trial has a line of its own
            _say(record.getMessage())


class _Lines:
    """Prints a line for each trial that ends."""

    def __init__(self, study: Study, total: int) -> None:
        self._study, self._total = study, total
        self.ended: list[Trial] = []

    def __call__(self, trial: Trial) -> None:
        self.ended.append(trial)
        count = f"[{len(self.ended)}/{max(self._total, len(self.ended))}]"
        _say(f"{count} {status.summary(self._study, trial)}; {status.best_so_far(self._study)}")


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


def run(flags: Flags) -> None:
    """Run trials, and wait for them and for any jobs already running.

    Jobs outlive this command. If it is killed, run it again and it collects them.
    """
    with _opened(flags) as study:
        earlier = study.jobs.running()
        lines = _Lines(study, len(earlier) + flags.n_iter)
        study.optimize(
            study.jobs.program,
            flags.n_iter,
            n_parallel=flags.n_parallel,
            callbacks=[lambda _, trial: lines(trial)],
            progress=sys.stderr.isatty(),
            trial_timeout=flags.timeout,
            poll_interval=flags.sleep,
        )
    # An earlier driver's losses say nothing of the program.
    own = [trial for trial in lines.ended if trial not in earlier]
    if best := study.best_so_far:
        print(status.best_line(best))
    elif own:
        raise ValueError(
            f"No trial has given a result. {output.evidence(study.directory, own[-1])}"
        )


def _start_one(flags: Flags, study: Study, params: Params | None) -> int:
    trial = study.jobs.submit(params, timeout=flags.timeout)
    print(f"Started trial {trial.id} as job {trial.notes['job_id']}: {status.spelt(trial.params)}")
    print(f"Its log is {output.log_path(study.directory, trial)}")
    if not flags.wait:
        return 0
    study.jobs.wait(
        [trial], callback=_Lines(study, 1), poll_interval=flags.sleep, progress=sys.stderr.isatty()
    )
    return int(trial.state != "complete")


def run_single(flags: Flags) -> int:
    """Start one trial, however many are running."""
    with _opened(flags) as study:
        return _start_one(flags, study, None)


def _given_params(words: list[str], space: Space) -> Params:
    params, left = {}, list(words)
    while left:
        word = left.pop(0)
        spelt = word.removeprefix("--")
        names = [name for name in space if spelt == name or spelt.startswith(f"{name}=")]
        if not names:
            raise UsageError(f"{word} names no parameter; the space has {list(space)}.")
        name = max(names, key=len)
        if spelt == name and not left:
            raise UsageError(f"{word} needs a value.")
        text = left.pop(0) if spelt == name else spelt[len(name) + 1 :]
        try:
            params[name] = cells.value(space[name], text)
        except ValueError as error:
            raise UsageError(f"--{name}: {error}.") from None
    return space.accept(params)


def _clashes(space: Space) -> list[str]:
    """The parameters whose names manual-run would take for its own flags."""
    flags = Flags()
    define_single(flags)
    return [name for name in space if name in ("help", "nowait") or flags.is_flag(f"--{name}")]


def manual_run(flags: Flags) -> int:
    """Start one trial with the values that you give."""
    with _opened(flags) as study:
        try:
            params = _given_params(flags.rest, study.space)
        except ValueError as error:
            clashes = _clashes(study.space)
            hint = (
                f" --{clashes[0]} is also a flag, so put -- before the parameters."
                if clashes
                else ""
            )
            raise UsageError(f"{error}{hint}") from None
        return _start_one(flags, study, params)


def suggest(flags: Flags) -> None:
    """Print the trial that would be next, as a manual-run line. Nothing is started."""
    study = status.refreshed(flags.path)
    with environment.confined_to(study.settings.options.device):
        trial = study.suggest()
    if trial.prediction:
        median, lower, upper = trial.prediction
        print(f"# The model expects {median:.6g} (95%: {lower:.6g} to {upper:.6g}).")
    fence = ["--"] if _clashes(study.space) else []
    print(flags.line("manual-run", *fence, *as_flags(trial.params)))
