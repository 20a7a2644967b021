"""The commands that move or remove trials, and the debugger."""

from __future__ import annotations

import json
import sys
from pathlib import Path

from lazygp_jax.cli import given, wording
from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.exchange import exporting, importing
from lazygp_jax.runners import environment
from lazygp_jax.runners.jobs import printed
from lazygp_jax.storage import files, journal, output
from lazygp_jax.storage.recovery import repair as repairing
from lazygp_jax.storage.settings import settings_file
from lazygp_jax.study.preview import look
from lazygp_jax.study.study import Study


def _only(flags: Flags, what: str) -> str:
    if len(flags.rest) != 1:
        raise UsageError(f"Give one {what}; there are {len(flags.rest)}.")
    return flags.rest[0]


def _trials(count: int) -> str:
    return f"{count} trial{'s' * (count != 1)}"


def save(directory: Path, out: str, content: bytes) -> Path:
    path = Path(out).expanduser()
    if path.resolve() in [
        (directory / name).resolve() for name in (settings_file.NAME, journal.NAME)
    ]:
        raise UsageError(f"{out} is the study's own file; choose another name.")
    if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be replaced
        path.write_bytes(content)
    else:
        files.replace(path.resolve(), content)
    return path


def define_add(flags: Flags) -> None:
    flags.strings("result", "NUMBER, or NAME=NUMBER for each metric.")


def add(flags: Flags) -> None:
    """Record the result of a run that you made yourself."""
    study = Study.load(flags.path)
    params, metrics = given.params(flags, study), {}
    if not flags.result:
        raise UsageError("Give the result, as in --result 0.93 or --result loss=0.2.")
    for text in flags.result:
        name, _, number = text.rpartition("=")
        if not name and len(study.objectives) > 1:
            raise UsageError(f"Name each result, as in --result {study.objectives[0]}={number}.")
        if (name := name or study.objectives[0]) in metrics:
            raise UsageError(f"There are two results for {name}.")
        try:
            metrics[name] = printed.number(number)
        except ValueError as error:
            raise UsageError(f"--result: {error}.") from None
    trial = study.add(params, metrics[name] if list(metrics) == ["value"] else metrics)
    print(f"Added {wording.summary(study, trial)}")


def define_import(flags: Flags) -> None:
    flags.switch("outside_range", "Also take trials whose numbers lie outside this study's ranges.")
    flags.strings("metric", "A table's column that holds the result: COLUMN, or NAME=COLUMN.")


def import_(flags: Flags) -> None:
    """Add the trials of a CSV, a JSON export, another study or a bopt meta.yml.

    It adds all or none, and none that the study has already. Where there is no study yet, any of
    these but a CSV makes one.
    """
    path = Path(_only(flags, "file or directory to import")).expanduser()
    added, known, source = importing.import_into(
        flags.path, path, outside=flags.outside_range, metric=flags.metric
    )
    print(f"Imported {_trials(added)}.")
    if source.used not in ([], ["value"]):
        print(f"The results are from: {', '.join(source.used)}.")
    if known:
        print(f"Left out {_trials(known)} that the study already has.")
    if source.unfinished:
        print(f"Left out {_trials(source.unfinished)} without a final result.")
    if source.remark:
        print(source.remark)
    if source.ignored:
        print(f"Columns ignored: {', '.join(source.ignored)}.")


def define_export(flags: Flags) -> None:
    flags.string("out", None, "The file to write. Default: standard output")
    flags.choice("format", None, ["csv", "json"], "Default: json if --out ends so, or else csv")


def export(flags: Flags) -> None:
    """Write the trials as CSV or JSON."""
    study = look(flags.path)
    out = None if flags.out == "-" else flags.out
    if (flags.format or (out or "").lower().rpartition(".")[2]) == "json":
        content = json.dumps(exporting.as_json(study), indent=2).encode() + b"\n"
    else:
        text = exporting.as_csv(study)
        # Without a byte-order mark, Excel would not read other characters as UTF-8.
        content = text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
    if out:
        print(f"Wrote {_trials(len(study.trials))} to {save(flags.path, out, content)}")
    else:
        sys.stdout.buffer.write(content)


def delete(flags: Flags) -> None:
    """Remove one trial and its log, cancelling its job if it has one."""
    wanted, study = _only(flags, "trial id"), Study.load(flags.path)
    trial = {t.id: t for t in study.trials}.get(int(wanted)) if wanted.isdecimal() else None
    if trial is None:
        raise UsageError(f"There is no trial {wanted}; `{flags.line('exp')}` lists them.")
    study.delete(trial)
    value = "" if trial.value is None else f", value {trial.value!r}"
    spelt = wording.spelt(study, trial.flat_params)
    print(f"Deleted trial {trial.id} ({trial.state}{value}): {spelt}")


def define_clean(flags: Flags) -> None:
    flags.switch("yes", "Do not ask first.")


def clean(flags: Flags) -> None:
    """Cancel all jobs, and remove all trials and their logs. The settings stay."""
    study = Study.load(flags.path)
    running = len(study.jobs.running())
    what = f"{_trials(len(study.trials))} ({running} running) from {study.directory}"
    if not flags.yes:
        try:
            answer = input(f"Remove {what} for good? [y/N] ")
        except EOFError:
            answer = ""
        if answer.strip().lower() not in ("y", "yes"):
            raise ValueError("Nothing was removed. Answer y, or pass --yes.")
    study.clear()
    print(f"Removed {what}.")


def repair(flags: Flags) -> None:
    """Mend a damaged journal: back it up, keep all that can be kept, and say what was dropped."""
    remarks, backup = repairing.repair(flags.path.absolute())
    for line, text in remarks:
        print(output.printable(f"Line {line}: {text}" if line else f"It {text}."))
    trials = Study.load(flags.path, read_only=True).trials
    print(f"The journal as it was is in {backup}" if backup else "The journal needs no repair.")
    print(f"The study has {_trials(len(trials))}{': ' * bool(trials)}{wording.counts(trials)}.")


def debug(flags: Flags) -> None:
    """Open Python's debugger with the study loaded."""
    import pdb

    study = Study.load(flags.path)
    study.jobs.collect()
    print(f"`study` is {study!r}. Try study.best or study.trials; q quits.")
    with environment.confined_to(study.settings.options.device):
        pdb.run("study", {"study": study})
