"""Ends a child that the user's code has forked, when it comes back into ours."""

from __future__ import annotations

import contextlib
import os
import sys
import traceback
from collections.abc import Iterator
from typing import NoReturn


def _exit(error: BaseException | None) -> NoReturn:
    """As a script would, but without the tidying up, which is the parent's to do."""
    status = 1
    try:
        code = error.code if isinstance(error, SystemExit) else error
        if code is None or isinstance(code, int):
            status = (code or 0) & 0xFF
        elif isinstance(code, BaseException):
            traceback.print_exception(code)
        else:
            print(code, file=sys.stderr)
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
    finally:
        os._exit(status)


@contextlib.contextmanager
def kept_inside() -> Iterator[None]:
    """Only the process that enters this block leaves it."""
    pid, raised = os.getpid(), None
    try:
        yield
    except BaseException as error:
        raised = error
        raise
    finally:
        if os.getpid() != pid:
            _exit(raised)
        del raised  # its traceback holds this frame, and with it all that the trial allocated
