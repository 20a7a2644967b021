"""Stands in for `python` on macOS with Python 3.11 or 3.12, by taking away what only Linux has."""

import os
import runpy
import select
import signal
import socket
import sys
import time

MISSING = {
    os: "waitid waitid_result P_PIDFD pidfd_open sched_getaffinity sched_setaffinity pipe2 "
    "fdatasync posix_fadvise posix_fallocate memfd_create eventfd splice copy_file_range "
    "getxattr setxattr listxattr removexattr getrandom getresuid setresuid unshare setns "
    "O_PATH O_TMPFILE O_DIRECT O_NOATIME",
    signal: "sigwaitinfo sigtimedwait pidfd_send_signal SIGRTMIN SIGRTMAX SIGPWR SIGCLD SIGPOLL",
    select: "epoll",
    socket: "SO_PEERCRED SOCK_CLOEXEC SOCK_NONBLOCK",
    time: "CLOCK_BOOTTIME pthread_getcpuclockid",
}


def no_proc(event, arguments):
    is_look = event in ("open", "os.listdir", "os.scandir")
    if is_look and str(arguments[0]).startswith(("/proc", "/sys")):
        raise FileNotFoundError(arguments[0])


if __name__ == "__main__":
    for module, names in MISSING.items():
        for name in names.split():
            vars(module).pop(name, None)
    sys.executable, *words = (word for word in sys.argv[1:] if word not in ("-I", "-S", "-P"))
    sys.platform = "darwin"
    sys.addaudithook(no_proc)
    del sys.path[0]
    if words[0] == "-c":
        sys.argv = ["-c", *words[2:]]
        exec(words[1], {"__name__": "__main__"})
    else:
        sys.argv = words
        runpy.run_path(words[0], run_name="__main__")
