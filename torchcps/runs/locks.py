"""Giving a run folder to one process, in a way that no kill can leave in force."""

import contextlib
import errno
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from torchcps.errors import InputError, warn

LOCK = ".lock"
MARKER = ".writer"
START_SLACK = 2  # seconds by which two readings of a process's start time may differ

# What flock gives on file systems without locks, such as Lustre mounted with noflock.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[Path]:
    """Hold a folder, making it if needed."""
    with contextlib.ExitStack() as held:
        try:
            path.mkdir(parents=True, exist_ok=True)
            if not _take_lock(path, held):
                _take_marker(path, held)
        except OSError as error:
            raise InputError(f"Cannot write to the folder {path}: {error.strerror}.") from None
        yield path


def _busy(path: Path) -> InputError:
    return InputError(
        f"Another process is writing to {path}. Wait for it, or give another folder with --out."
    )


def _take_lock(path: Path, held: contextlib.ExitStack) -> bool:
    """Take a lock that the system frees when the process ends. False if there are none here."""
    if sys.platform == "win32":
        import filelock

        try:
            held.enter_context(filelock.FileLock(path / LOCK).acquire(timeout=0))
        except filelock.Timeout:
            raise _busy(path) from None
    else:
        import fcntl  # not filelock, whose stand-in for a missing flock outlives a kill

        file = held.enter_context((path / LOCK).open("ab"))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise _busy(path) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
    return True


def _take_marker(path: Path, held: contextlib.ExitStack) -> None:
    """Leave a file named after this process, and only then look for those of others.

    In this order, two processes that start together cannot both miss each other.
    """
    here = socket.gethostname()
    started = round(psutil.Process().create_time())
    mine = path / f"{MARKER}-{os.getpid()}-{started}-{here}"
    try:
        mine.touch(exist_ok=False)
    except FileExistsError:
        raise _busy(path) from None
    held.callback(mine.unlink, missing_ok=True)

    for marker in set(path.glob(f"{MARKER}-[0-9]*-[0-9]*-*")) - {mine}:
        _, pid, since, host = marker.name.split("-", 3)
        if host != here:
            # A requeued job lands on another node, so this must not block it.
            warn(
                f"{path} is on a file system without locks, and process {pid} on {host} did not "
                "release it. That process is taken to be dead: "
                "if it still runs, stop one of the two."
            )
        elif _is_running(int(pid), int(since)):
            raise _busy(path)
        marker.unlink(missing_ok=True)


def _is_running(pid: int, started: int) -> bool:
    """The start time tells a process from a later one that got its number."""
    try:
        process = psutil.Process(pid)
        is_same = abs(process.create_time() - started) <= START_SLACK
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
