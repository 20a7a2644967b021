"""The #SBATCH and #$ lines of a user's script, which go into the job's own script as they are."""

from __future__ import annotations

import contextlib
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

MARKS = {"slurm": "#SBATCH", "sge": "#$"}

# Each trial is one job, which lazygp submits and does not wait for.
_REFUSED = {
    "slurm": r"--array(=.*)?|-a([\d,:%-]*)|--wait|-W|--wrap(=.*)?|--test-only",
    "sge": r"-t|-verify|-sync y\w*",
}
_OURS = {
    "slurm": r"(--job-name|--output|--error|--open-mode)(=.*)?|(-[Joe]).*",
    "sge": r"(-[NoejSb])",
}
_DIRECTORY = {"slurm": r"--chdir(=.*)?|-D.*", "sge": r"-wd"}
_LARGEST_SCRIPT = 2**20


def read(script: Path, scheduler: str) -> list[str]:
    """sbatch stops at the first command. qsub reads the whole file."""
    try:
        if not script.is_file():
            return []
        with script.open("rb") as file:
            content = file.read(_LARGEST_SCRIPT)
    except (OSError, ValueError):
        return []
    found = []
    for line in [] if b"\0" in content else content.decode(errors="surrogateescape").split("\n"):
        if line.startswith(MARKS[scheduler]):
            found.append(line.rstrip())
        elif scheduler == "slurm" and line.strip() and not line.lstrip().startswith("#"):
            break
    return found


def of_command(command: Sequence[str], workdir: Path, scheduler: str) -> list[str]:
    """Those of the program, or of the script that it is given, as in `bash -l train.sh`."""
    script = [word for word in command[1:] if not word.startswith("-")][:1]
    found = (read(workdir / word, scheduler) for word in (command[0], *script))
    return next(filter(None, found), [])


def words(lines: Sequence[str], scheduler: str) -> list[str]:
    found: list[str] = []
    for line in lines:
        with contextlib.suppress(ValueError):  # the scheduler will say what is wrong with it
            found += shlex.split(line.removeprefix(MARKS[scheduler]), comments=True)
    return found


def check(options: Sequence[str], scheduler: str) -> None:
    pairs = [" ".join(options[index : index + 2]) for index in range(len(options))]
    for word in (*options, *pairs):
        if re.fullmatch(_REFUSED[scheduler], word):
            raise ValueError(
                f"The scheduler option {word} cannot be used, since each trial is one job that "
                f"lazygp submits. Remove it from the options or the script's {MARKS[scheduler]} "
                "lines."
            )


def overridden(options: Sequence[str], scheduler: str) -> list[str]:
    """Those of the options that lazygp sets itself."""
    matches = (re.fullmatch(_OURS[scheduler], word) for word in options)
    return list(dict.fromkeys(match[1] or match[3] for match in matches if match))


def set_directory(options: Sequence[str], scheduler: str) -> bool:
    return any(re.fullmatch(_DIRECTORY[scheduler], word) for word in options)
