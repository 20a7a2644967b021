"""The system's locks on an open file, which last until its last descriptor is closed.

Two are taken. Earlier releases know only `flock`, and on GPFS only a record lock reaches other
hosts. It is Linux's open file description lock: the classic kind is shared by a process's threads,
is dropped when any of them closes the file, and is not inherited by a job.
"""

from __future__ import annotations

import errno
import io
import os
import struct
from pathlib import Path

from lazygp_jax.storage.locks import mounts

_CRAY_UNSUPPORTED = 524
UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, _CRAY_UNSUPPORTED)
_STRUCT_FLOCK = struct.Struct("hhqqi4x")  # kind, whence, start, length, pid


def take(file: io.FileIO, folder: Path, *, shared: bool = False) -> bool:
    """False if another holds it, and then close the file. OSError if the folder has no locks."""
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    command = getattr(fcntl, "F_OFD_SETLK", None)
    mount = mounts.of(folder)
    if command is None or mount.has_one_kind_of_lock:
        return True
    kind = fcntl.F_RDLCK if shared else fcntl.F_WRLCK
    whole_file = _STRUCT_FLOCK.pack(kind, os.SEEK_SET, 0, 0, 0)
    try:
        fcntl.fcntl(file, command, whole_file)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        if error.errno not in UNSUPPORTED or mount.kind == "gpfs":  # elsewhere flock is enough
            raise
    return True
