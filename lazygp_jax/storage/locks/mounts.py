"""What the file system under a folder can be trusted with. Only Linux says which it is."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import NamedTuple

TABLE = Path("/proc/self/mounts")

_LOCAL_OPTIONS = {
    "nolock",
    "local_lock=all",
    "local_lock=flock",
    "localflock",
    "localflocks",
    "nobrl",
}
_LOCAL_KINDS = {
    "beegfs",
    "fhgfs",
    "pvfs2",
    "gcsfuse",
    "s3fs",
    "goofys",
    "geesefs",
    "rclone",
    "sshfs",
    "blobfuse",
    "blobfuse2",
    "mountpoint-s3",
    "daos",
}
_GLOBAL_BEEGFS = re.compile(r"(?mi)^\s*tuneUseGlobalFileLocks\s*=\s*(true|1)\b")
_OCTAL_ESCAPE = re.compile(r"\\([0-7]{3})")  # as of a space in a path
_COLUMNS = 4  # of the table's that are read


class Mount(NamedTuple):
    point: str = ""
    kind: str = ""
    why_local: str | None = None  # why none of its locks reaches another host

    @property
    def has_one_kind_of_lock(self) -> bool:
        """Its flock is a record lock already, and a second one might wait for the first."""
        return self.kind in ("nfs", "nfs4", "cifs", "smb3", "lustre", "afs")

    @property
    def keeps_inodes(self) -> bool:
        """Whether a file has the same number each time that it is mounted."""
        return not self.kind.startswith(("fuse", "cifs", "smb", "9p", "vboxsf", "vfat", "exfat"))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _why_local(source: str, kind: str, options: list[str]) -> str | None:
    found = _LOCAL_OPTIONS.intersection(options)
    if found:
        return f"is mounted with {min(found)}"
    files = [Path(each.partition("=")[2]) for each in options if each.startswith("cfgFile=")]
    if any(_GLOBAL_BEEGFS.search(_text(path)) for path in files):
        return None
    name = source if kind == "fuse" else kind.removeprefix("fuse.")
    return f"is a {name} mount" if name in _LOCAL_KINDS else None


@functools.lru_cache(maxsize=256)
def of(folder: Path, table: Path = TABLE) -> Mount:
    """The innermost mount that holds the folder."""
    real = folder.resolve()
    found = Mount()
    for line in _text(table).splitlines():
        row = line.split()
        if len(row) < _COLUMNS:
            continue
        source, escaped_point, kind, options = row[:_COLUMNS]
        point = _OCTAL_ESCAPE.sub(lambda code: chr(int(code[1], 8)), escaped_point)
        if len(point) >= len(found.point) and real.is_relative_to(point):
            found = Mount(point, kind, _why_local(source, kind, options.split(",")))
    return found
